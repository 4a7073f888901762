"""Optional dependencies."""

from importlib.util import find_spec

from gpa.errors import UserError


def require(extra: str, purpose: str, *modules: str) -> None:
    if absent := [name for name in modules if find_spec(name) is None]:
        raise UserError(f"{purpose} needs {' and '.join(absent)}. In gpa's folder, run: pip install '.[{extra}]'")
