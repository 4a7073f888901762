"""The one exception that stands for a user's mistake."""


class UserError(ValueError):
    """Names the file or option, the cause and the remedy. Commands print it without a traceback."""


def first_line(error: BaseException) -> str:
    """A library's exception, short enough to quote as the cause."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__
