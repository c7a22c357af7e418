"""Fits of labelled arrays and of dates, and the edges of a batch. The data are exact, so the truth is the answer."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpucg
from gpucg import Status
from gpucg.cli import main

T = np.linspace(0, 3, 4)
WELLS = ["A1", "B2", "C3", "D4"]  # as many as the points, so that no shape tells the axes apart
SLOPES, OFFSETS = pd.Series([2.0, 3, 5, 7], WELLS), pd.Series([10.0, 20, 30, 40], WELLS)
Y = OFFSETS.to_numpy()[:, None] + SLOPES.to_numpy()[:, None] * T
TABLE = pd.DataFrame(Y, WELLS, pd.Index(T, name="time")).rename_axis("well")
ARRAY = xr.DataArray(TABLE)
SHUFFLED = [2, 0, 3, 1]


def line(t, a, b):
    return a + b * t


def fit(t, y, p0=(1, 1), model=line, backend="numpy", **options):
    return gpucg.fit(model, t, y, p0, backend=backend, **options)


def slopes(*arguments, **options):
    found = fit(*arguments, **options)
    assert np.all(found.success)
    return pytest.approx(found.params["b"], rel=1e-6)


@pytest.mark.parametrize("t", [ARRAY.time, ARRAY.time[SHUFFLED], "time", None, T, list(T)])
@pytest.mark.parametrize("y", [ARRAY, ARRAY.T])
def test_the_points_axis_of_an_xarray(t, y):
    assert SLOPES.to_numpy() == slopes(t, y)


def test_the_points_axis_by_its_coordinate_its_length_or_else_its_place():
    y = ARRAY.rename(time="depth")
    assert SLOPES.to_numpy() == slopes(y.depth, y.T)
    with pytest.warns(UserWarning, match="last axis is taken"):
        assert np.array_equal(fit(T, y.T).x, fit(T, Y.T).x)
    assert SLOPES.to_numpy()[:3] == slopes(T, y[:3].T.drop_vars("depth"))
    assert SLOPES.to_numpy() == slopes(T, xr.DataArray(Y))
    with pytest.warns(UserWarning, match="'time' is taken") as said:
        assert SLOPES.to_numpy() == slopes(T + 1, ARRAY.T)
    assert said[0].filename == __file__
    with pytest.raises(ValueError, match="no such column or coordinate"):
        fit("time", y)


@pytest.mark.parametrize("t", ["time", TABLE.columns, T, TABLE.columns.to_series().iloc[SHUFFLED]])
@pytest.mark.parametrize("y", [TABLE, TABLE.T])
def test_the_points_axis_of_a_table(t, y):
    assert SLOPES.to_numpy() == slopes(t, y) and fit(t, y).labels == WELLS


@pytest.mark.parametrize("index", [pd.Index([1, 2, 3, 4]), pd.Index([0, 1, 2, 3], name="id")])
def test_a_square_table_is_not_turned_for_labels_that_happen_to_equal_t(index):
    y = pd.DataFrame(Y, index, list("abcd"))
    with pytest.warns(UserWarning, match="last axis is taken"):
        assert SLOPES.to_numpy() == slopes(index.to_numpy(float), y)
    assert SLOPES.to_numpy() == slopes(index, pd.DataFrame(Y.T, index, WELLS))


def test_labels_with_nothing_in_common_pair_by_place():
    with pytest.warns(UserWarning, match="paired by place") as said:
        assert slopes(pd.Series(T, range(10, 14)), pd.Series(Y[0], range(20, 24))) == 2
    assert said[0].filename == __file__
    low, high = pd.Series({"p": -50.0, "q": 4}), pd.Series({"p": 50.0, "q": 9})
    for bounds in ((low, high), (low, high[::-1]), pd.Series({"p": (-50, 50), "q": (4, 9)})):
        with pytest.warns(UserWarning, match="paired by place"):
            assert fit(T, Y[0], bounds=bounds).x == pytest.approx([7, 4])
    with pytest.raises(ValueError, match="parameter in bounds"):
        fit(T, Y[0], bounds=(low.rename({"p": "a"}), np.inf))


def test_x_scale_is_matched_by_name():
    def first_step(x_scale):
        return fit(T, Y[0], x_scale=x_scale, method="fr", gtol=1e-9, maxiter=1).x.tolist()

    assert first_step(pd.Series({"b": 8.0, "a": 1})) == first_step([1, 8]) != first_step([8, 1])
    with pytest.raises(ValueError, match="no value for a"):
        first_step(pd.Series({"b": 8.0, "A": 1}))


@pytest.mark.parametrize(
    "solve", [gpucg.minimize, lambda fun, x0, **options: gpucg.multistart(fun, starts=x0, **options)]
)
def test_solvers_refuse_the_same_labels_in_another_order(solve):
    starts, other = pd.DataFrame({"u": SLOPES, "v": OFFSETS}), OFFSETS.iloc[SHUFFLED]
    scales = pd.Series({"v": 1.0, "u": 2.0})
    for x0, options in (
        (starts, {"data": other}),
        ([0.0], {"data": {"a": SLOPES, "b": other}}),
        (starts, {"x_scale": scales}),
        (starts.iloc[0], {"bounds": (scales, None)}),
    ):
        with pytest.raises(ValueError, match="different orders"):
            solve(lambda x: x @ x, x0, backend="numpy", **options)
    found = solve(lambda x, d: np.sum((x - d) ** 2), starts, data=OFFSETS, x_scale=scales[::-1], backend="numpy")
    assert found.best.fun == pytest.approx(0)


def test_a_series_gives_its_index_as_t():
    assert slopes(None, TABLE.iloc[0]) == 2


def test_a_t_for_each_fit_is_matched():
    own = TABLE * 0 + T * SLOPES.to_numpy()[:, None]
    for t, y in ((own.iloc[SHUFFLED, ::-1], TABLE), (xr.DataArray(own).T[::-1, SHUFFLED], ARRAY.T)):
        assert np.ones(4) == slopes(t, y)


@pytest.mark.parametrize("y", [TABLE, ARRAY.T, "file"])
@pytest.mark.parametrize("kind", [pd.Series, lambda own: xr.DataArray(own.rename_axis("well"))])
def test_values_for_each_fit_are_matched_by_label(y, kind, tmp_path):
    if isinstance(y, str):
        TABLE.to_csv(y := tmp_path / "plate.csv")
    a = kind(pd.concat([OFFSETS.iloc[SHUFFLED], pd.Series({"spare": 0.0})]))
    assert SLOPES.to_numpy() == slopes(T, y, {"b": 1}, fixed={"a": a})
    assert SLOPES.to_numpy() == slopes(T, y, {"a": a, "b": 1}, fixed="a")
    assert SLOPES.to_numpy() == slopes(T, y, bounds={"a": (a, a)})
    assert SLOPES.to_numpy() == slopes(T, y, bounds=({"a": a}, {"a": a}))
    assert SLOPES.to_numpy() == slopes(T, y, {"b": 1}, "a + b*t", data={"a": a})


def test_tables_of_parameters_are_matched_both_ways():
    p0 = pd.DataFrame({"b": SLOPES, "a": OFFSETS}).iloc[SHUFFLED].rename_axis("well")
    for given, y in ((p0, TABLE), (p0.T, TABLE), (p0, ARRAY), (xr.DataArray(p0).T, ARRAY), (p0.to_xarray(), ARRAY)):
        assert np.array_equal(fit(T, y, given, maxiter=0).x, np.c_[OFFSETS, SLOPES])
        assert np.array_equal(fit(T, y, bounds=(given, given)).x, np.c_[OFFSETS, SLOPES])
    assert SLOPES.to_numpy() == slopes(T, TABLE, fixed=p0[["a"]])


def test_a_series_or_table_by_the_parameters_names():
    assert fit(T, Y[0], fixed=pd.Series({"b": 4.0})).x[1] == 4
    limits = pd.DataFrame({"low": {"b": 4.0, "a": -50}, "high": {"b": 9.0, "a": 50}})
    for bounds in ((limits.low, limits.high), limits, limits.T, limits[["high", "low"]]):
        assert fit(T, Y[0], bounds=bounds).x == pytest.approx([7, 4])


def test_sigma_is_matched():
    noise, sigma = np.random.default_rng(0).uniform(1, 2, (2, 4, 4))
    y, table, covariance = TABLE + noise, TABLE * 0 + sigma, sigma @ sigma.T
    for labelled, plain in (
        (table.iloc[SHUFFLED, ::-1], sigma),
        (table.T, sigma),
        (xr.DataArray(table).T[SHUFFLED], sigma),
        (table.iloc[0, SHUFFLED], sigma[0]),
        (table.iloc[SHUFFLED, 0], sigma[:, :1]),
        (xr.DataArray(table)[SHUFFLED, 0], sigma[:, :1]),
        (pd.DataFrame(covariance, T, T).iloc[SHUFFLED, ::-1], covariance),
    ):
        expected = fit(T, y.to_numpy(), sigma=plain)
        for own in (y, xr.DataArray(y).T):
            assert fit(T, own, sigma=labelled).chi2 == pytest.approx(expected.chi2)
    assert fit(T, y.T, sigma=sigma.T).chi2 == pytest.approx(fit(T, y.to_numpy(), sigma=sigma).chi2)


@pytest.mark.parametrize(
    ("y", "a", "message"),
    [
        (TABLE, OFFSETS.rename({"B2": "b2"}), "no value for y's label 'B2'"),
        (TABLE, OFFSETS.rename({"B2": "A1"}), "repeats a label"),
        (TABLE.reset_index(drop=True), OFFSETS.reset_index(drop=True).iloc[SHUFFLED], "shuffled"),
        (Y, OFFSETS.iloc[SHUFFLED], "different orders"),
        (ARRAY.expand_dims(plate=4), OFFSETS, "none of y's axes"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(y, a, message):
    with pytest.raises(ValueError, match=message):
        fit(T, y, {"b": SLOPES if y is Y else 1}, fixed={"a": a})


def test_what_has_no_labels_pairs_by_place():
    y, covariance = Y[:3] + T**2, np.eye(4) + 0.1 * np.outer(T, T)
    found = fit(T, pd.DataFrame(y), sigma=pd.DataFrame(covariance))
    assert found.chi2 == pytest.approx(fit(T, y, sigma=covariance).chi2)
    with pytest.raises(ValueError, match="shape"):
        fit(T, pd.DataFrame(y), fixed={"a": pd.Series(np.ones(5))})
    assert SLOPES.to_numpy() == slopes(pd.Series(T), TABLE, {"b": 1}, fixed={"a": OFFSETS.reset_index(drop=True)})
    assert SLOPES.to_numpy() == slopes(T, Y, {"b": 1}, fixed={"a": OFFSETS})


@pytest.mark.parametrize("stored", [False, True])
def test_a_dataset_has_the_coordinates(stored, tmp_path):
    days = xr.DataArray([1.0, 2.0], {"day": np.array(["2024-01-01", "2024-02-01"], "M8[ns]")})
    y = (ARRAY.T * days).assign_coords(a=("well", [1, 2, 3, 4], {"units": "mM"}), site="lab")
    fixed = {"a": (days * xr.DataArray(OFFSETS.rename_axis("well")))[::-1, SHUFFLED]}
    with fit("time", y, {"b": 1}, fixed=fixed, out=tmp_path / "fit.h5" if stored else None) as found:
        dataset = (gpucg.load(found.path) if stored else found).to_dataset()
        assert np.array_equal(dataset.b_stderr, found.stderr[..., 1]) and dataset.success.all()
    xr.testing.assert_allclose(dataset.b, (y.isel(time=1) - y.isel(time=0)).drop_vars("time", errors="ignore"))
    assert dataset.a.units == "mM" and dataset.a_fit.sel(well="B2").values.tolist() == [20, 40]
    assert dataset.covariance.dims == ("well", "day", "parameter", "other_parameter")


def test_a_dataset_of_a_table_a_stack_an_array_or_one_fit():
    assert fit(T, TABLE).to_dataset().b.sel(well="C3") == pytest.approx(5)
    stacked = ARRAY.expand_dims(plate=[7, 8]).stack(sample=["plate", "well"])
    assert fit("time", stacked).to_dataset().plate.values.tolist() == [7] * 4 + [8] * 4
    assert fit(T, Y.reshape(2, 2, 4)).to_dataset().b.dims == ("fit_0", "fit_1")
    assert pickle.loads(pickle.dumps(fit(T, ARRAY[0]).to_dataset())).b == pytest.approx(2)


DAYS = np.datetime64("2023-01-01") + np.arange(0, 40, 10)
SECONDS = pd.DatetimeIndex(DAYS.astype("M8[s]"))


@pytest.mark.parametrize("model", [line, "a + b*t"])
@pytest.mark.parametrize(
    ("t", "units_in_a_day"),
    [
        (DAYS, 1),
        (DAYS.tolist(), 1),
        (list(DAYS), 1),
        (DAYS - DAYS[0], 1),
        (np.tile(DAYS, (4, 1)), 1),
        (SECONDS, 86400),
        (pd.Series(SECONDS).dt.tz_localize("Asia/Tokyo"), 86400),
        (pd.Series(SECONDS - SECONDS[0]), 86400),
        (xr.DataArray(DAYS.astype("M8[ns]")), 86400e9),
        ([datetime.timedelta(10 * k) for k in range(4)], 86400e6),
    ],
)
def test_dates_count_their_own_unit(model, t, units_in_a_day):
    found = fit(t, Y, model=model)
    assert found.success.all() and found.params["b"] * 10 * units_in_a_day == pytest.approx(SLOPES.to_numpy())


def test_a_missing_date_is_a_missing_point():
    found = fit(np.where(T == 1, np.datetime64("NaT"), DAYS), Y[0])
    assert found.missing == 1 and found.x == pytest.approx([10 - 0.2 * DAYS[0].astype(float), 0.2])


def test_a_model_that_is_written_for_dates_gets_them():
    assert slopes(DAYS, Y[0], model=lambda t, a, b: a + b * ((t - t[0]) / np.timedelta64(10, "D"))) == 2
    assert slopes(DAYS - DAYS[0], Y[0] - 10, [1], model=lambda t, b: b * t) == 0.2


def test_a_fit_with_no_data_has_no_parameters(backend):
    y = np.where([[False], [True], [False], [False]], np.nan, Y)
    found = fit(T, y, backend=backend)
    assert np.isnan(found.x[1]).all() and np.isnan(found.chi2[1]) and found.status[1] == Status.UNDETERMINED
    assert np.array_equal(found.x[found.success], fit(T, Y, backend=backend).x[[0, 2, 3]])
    assert "no data" in found.message


@pytest.mark.parametrize("options", [{"bounds": (1, 2)}, {"fixed": ["a", "b"]}, {"method": "hz"}, {"loss": "poisson"}])
def test_no_data_is_never_a_success(options):
    found = fit(T, np.ma.masked_all(4), **options)
    assert np.isnan(found.x).all() and not found.success


@pytest.mark.parametrize("shape", [(0,), (3, 0)])
def test_a_batch_of_no_fits(shape, tmp_path, capsys):
    usual, out = fit(T, Y, np.float32([1, 1])), tmp_path / "none.h5"
    for how in ({}, {"out": out}, {"out": out, "resume": True}):
        with fit(T, np.zeros((*shape, 4)), np.float32([1, 1]), **how) as found:
            for name in ("x", "stderr", "covariance", "chi2", "dof", "status", "success", "nit", "nfev"):
                own, full = getattr(found, name), getattr(usual, name)
                assert own.shape == shape + full.shape[1:] and own.dtype == full.dtype
            assert found.to_frame().empty and found.to_dataset().b.shape == shape and "0 of 0" in str(found)
    with pytest.raises(SystemExit, match="0"):
        main(["show", str(out)])


@pytest.mark.parametrize("model", [lambda t, a, b, c: a + b * t + c * t**2, "a + b*t + c*t^2"])
def test_a_fixed_value_needs_no_start(model):
    for p0 in ({"a": 1, "b": 1}, [1, 1], None):
        assert fit(T, Y[0], p0, model, fixed={"c": 0}).params == pytest.approx({"a": 10, "b": 2, "c": 0})
    found = fit(T, Y[0], [7, 8], model, fixed={"a": 10}, maxiter=0)
    assert found.names == ("a", "b", "c") and found.x.tolist() == [10, 7, 8]
    with pytest.raises(ValueError, match="no start for c"):
        fit(T, Y[0], {"a": 1, "b": 1}, model, fixed=["c"])


def test_a_parameter_with_a_default_stays_out_beside_a_fixed_one():
    assert fit(T, Y[0], [1, 1], lambda t, a, b, c=0: a + b * t + c, fixed={"a": 10}).names == ("a", "b")


def test_t_and_sigma_from_files_beside_an_array(tmp_path):
    np.save(tmp_path / "t.npy", T)
    np.savetxt(tmp_path / "sigma.txt", 1 + T)
    np.savetxt(tmp_path / "both.txt", np.c_[T, T**2])
    y = Y[:3] + T**3
    assert np.array_equal(fit(tmp_path / "t.npy", y, sigma=str(tmp_path / "sigma.txt")).x, fit(T, y, sigma=1 + T).x)
    model = "a*t[0] + b*t[1]"
    assert np.array_equal(fit(str(tmp_path / "both.txt"), y, model=model).x, fit((T, T**2), y, model=model).x)
    with pytest.raises(FileNotFoundError, match="no file"):
        fit("absent.npy", y)


DOWN = TABLE.T.rename_axis(columns=None)


@pytest.mark.parametrize(
    "frame",
    [
        DOWN,
        DOWN.set_axis([1, 2, 5, 9], axis=1),
        DOWN.reset_index(),
        DOWN.set_axis(pd.Index(pd.Timestamp("2024-03-01") + pd.to_timedelta(T, "s"), name="time")),
        TABLE.set_axis([f"{t:g} s" for t in T], axis=1),
        pd.DataFrame([T, *Y], ["Time [s]", *WELLS], list("pqrs")),
        pd.DataFrame(Y, list("ACGT"), list("pqrs")),
    ],
)
def test_a_frame_with_no_t_is_read_as_its_file_is(frame, tmp_path):
    frame.to_csv(tmp_path / "y.csv", index=not isinstance(frame.index, pd.RangeIndex))
    assert slopes(None, frame) == SLOPES.to_numpy()
    assert slopes(None, tmp_path / "y.csv") == SLOPES.to_numpy()


def test_a_frame_whose_t_is_in_doubt_serves_only_a_model_that_ignores_t():
    with pytest.raises(ValueError, match="which numbers are t"):
        fit(None, DOWN.rename_axis(None).set_axis(T / 2))
    for frame in DOWN, DOWN.set_axis(T / 2):
        assert fit(None, frame, [1], lambda t, c: c + 0 * T).x[:, 0] == pytest.approx(Y.mean(0))


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize("starts", [1, 3])
@pytest.mark.parametrize("what", ["bounds", "fixed"])
def test_nan_in_one_fits_bounds_fails_only_that_fit(what, starts, backend):
    y, a = Y.copy(), OFFSETS.to_numpy().copy()
    y[1] = a[1:3] = np.nan
    options = {what: {"a": (0, 2 * a) if what == "bounds" else a}, "box": (0, 50) if starts > 1 else None}
    found = fit(T, y, starts=starts, backend=backend, **options)
    assert found.success.tolist() == [True, False, False, True] and found.dof[1] == 0
    assert found.params["b"][[0, 3]] == pytest.approx([2, 7])


def test_nan_in_every_fits_bounds_is_refused():
    with pytest.raises(ValueError, match="hold NaN"):
        fit(T, Y, bounds={"a": (0, np.nan), "b": (0, SLOPES.to_numpy())})


def test_out_may_not_be_a_folders_name(tmp_path):
    for call in lambda out: fit(T, Y, out=out), lambda out: gpucg.minimize(np.sum, [1.0], backend="numpy", out=out):
        with pytest.raises(FileNotFoundError, match="folder's name"):
            call(f"{tmp_path}/new/")
    assert not list(tmp_path.iterdir())
