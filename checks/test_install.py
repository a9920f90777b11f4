"""A wheel and a git URL each install into a clean environment, and solve there with no extras."""

import pathlib
import subprocess
import sys
import venv

ROOT = pathlib.Path(__file__).resolve().parents[1]
SCRIPT = """
import importlib.resources
import jaxfb as fb
assert importlib.resources.files(fb).joinpath("py.typed").is_file()
x = fb.solve(fb.LeastSquares([[1, 1], [0, 1]], [3, 1]), fb.L1(1.0)).x
assert abs(x - 1).max() < 1e-5, x
import jaxfb.optim, jaxfb.problems, jaxfb.spectral
for module, extra in [("jaxfb.plot", "plot"), ("jaxfb.estimators", "sklearn")]:
    try:
        importlib.import_module(module)
    except ImportError as error:
        assert f"[{extra}]" in str(error), error
    else:
        raise AssertionError(f"{module} imported without its extra")
"""


def test_wheel_and_git_url(tmp_path):
    def run(*command):
        subprocess.run(command, check=True, cwd=tmp_path)

    run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
    venv.create(tmp_path / "clean", with_pip=True)
    python = tmp_path / "clean" / "bin" / "python"
    # The second reuses the dependencies of the first. It sees only what has been committed.
    for source in (*tmp_path.glob("dist/*.whl"), f"git+{ROOT.as_uri()}"):
        run(python, "-m", "pip", "install", "--quiet", "--no-compile", source)
        run(python, "-c", SCRIPT)
        run(python, "-m", "pip", "uninstall", "--quiet", "--yes", "jaxfb")
