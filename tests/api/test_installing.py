"""A wheel, the source archive and a git URL each install outside the checkout, and run the main job."""

import json
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, environment, exhaustive


def call(*command, cwd, **options):
    done = subprocess.run([*map(str, command)], cwd=cwd, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


@pytest.mark.parametrize("way", ["*.whl", exhaustive("*.tar.gz"), exhaustive("git")])
def test_each_way_to_install(tmp_path, way):
    source, work = tmp_path / "source", tmp_path / "wörk space"
    work.mkdir()
    for name in ("gpucg", "kernels", "problems"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if way == "git":
        for words in ("init -q", "add .", "-c user.name=test -c user.email=test@example.invalid commit -qm copy"):
            call("git", *words.split(), cwd=source)
        target = f"git+{source.as_uri()}"
    else:
        call(sys.executable, "-m", "build", "--outdir", work, cwd=source)  # the wheel is built from the archive
        (target,) = work.glob(way)

    site = work / "site"
    call(sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, target, cwd=work)
    assert {path.name for path in site.iterdir() if "dist-info" not in path.name} <= {"gpucg", "bin", "Scripts"}
    assert (site / "gpucg" / "py.typed").exists()

    def run(*words):
        return call(sys.executable, *words, cwd=work, env=environment(PYTHONPATH=str(site)))

    assert (
        run("-c", "import gpucg.base.resources as r; print(r.folder('kernels').parent.parent.name)").strip() == "site"
    )
    job = "-m gpucg solve six-hump-camel --starts 5000 --backend cpu --json --out é.h5"
    assert len(json.loads(run(*job.split()))["minima"]) == 6
    job = "-m gpucg fit a*t+b --t 0,1,2 --y 1,3,5 --p0 a=1,b=0 --backend cpu --json"
    fitted = json.loads(run(*job.split()))
    assert fitted["parameters"]["a"]["value"] == pytest.approx(2)
    assert len(json.loads(run("-m", "gpucg", "problems", "--suites", "--json"))) == 6
