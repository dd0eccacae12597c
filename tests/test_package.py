import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = ("blocks", "orchestrator", "models", "scenarios")


def test_the_wheel_is_whole_and_works_elsewhere(tmp_path):
    tree, site, elsewhere = tmp_path / "tree", tmp_path / "site", tmp_path / "elsewhere"
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, tree / folder, ignore=shutil.ignore_patterns("__pycache__"))
    sources = {f"cosigma/{path.relative_to(tree).as_posix()}" for path in tree.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tree)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=tree, check=True)
    with zipfile.ZipFile(next(tree.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == sources
        wheel.extractall(site)

    (elsewhere / "models").mkdir(parents=True)
    (elsewhere / "models/__init__.py").write_text("raise SystemExit('a folder of the user shadows ours')")
    script = "import cosigma.scenarios.cli as cli; print(cli.__file__); cli.main(['check', 'heaters'])"
    environment = os.environ | {"PYTHONPATH": str(site)}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=elsewhere, env=environment, text=True)
    assert str(site) in output and "ready to run" in output
