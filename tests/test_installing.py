"""A wheel, the source archive and a git URL each install outside the checkout, and run the main job."""

import json
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, environment


def call(*command, cwd, **options):
    done = subprocess.run([*map(str, command)], cwd=cwd, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_each_way_to_install(tmp_path):
    source, work = tmp_path / "source", tmp_path / "wörk space"
    work.mkdir()
    for name in ("gpucg", "kernels", "problems"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    for words in ("init -q", "add .", "-c user.name=test -c user.email=test@example.invalid commit -qm copy"):
        call("git", *words.split(), cwd=source)
    call(sys.executable, "-m", "build", "--outdir", work, cwd=source)  # the wheel is built from the archive

    for k, target in enumerate([*work.glob("*.whl"), *work.glob("*.tar.gz"), f"git+{source.as_uri()}"]):
        site = work / f"site {k}"
        call(sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, target, cwd=work)
        assert {path.name for path in site.iterdir() if "dist-info" not in path.name} <= {"gpucg", "bin", "Scripts"}
        assert (site / "gpucg" / "py.typed").exists()
        options = {"cwd": work, "env": environment(PYTHONPATH=str(site))}
        found = call(
            sys.executable,
            "-c",
            "import gpucg.resources as r; print(r.folder('kernels').parent.parent.name)",
            **options,
        )
        assert found.strip() == site.name
        job = f"solve six-hump-camel --starts 5000 --backend cpu --json --out é{k}.h5"
        assert len(json.loads(call(sys.executable, "-m", "gpucg", *job.split(), **options))["minima"]) == 6
        assert len(json.loads(call(sys.executable, "-m", "gpucg", "problems", "--suites", "--json", **options))) == 6
    assert k == 2
