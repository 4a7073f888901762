"""Models that are shared on the Hugging Face Hub, by `hf://USER/REPOSITORY` or by the address of their page."""

import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from gpa.downloads import HUB_FILE, is_offline
from gpa.errors import UserError, first_line

_REPOSITORY, _FILE = r"(?P<repository>\w[\w.-]*/\w[\w.-]*)", r"(?:/(?P<file>.+\.safetensors))?"
# A Path has lost one of the scheme's two slashes.
_NAME = re.compile(rf"hf:/{_REPOSITORY}(?:@(?P<revision>.+?))?{_FILE}", re.ASCII)
_SITE = r"https?:/(?:www\.)?(?:huggingface|hf)\.co/"
_ADDRESS = re.compile(rf"{_SITE}{_REPOSITORY}(?:/(?:tree|blob|resolve)/(?P<revision>[^/?]+){_FILE})?/?(?:[?#].*)?")


@dataclass(frozen=True)
class HubModel:
    """A model file of a repository, at a branch, tag or commit."""

    repository: str
    revision: str | None = None
    file: str = HUB_FILE

    def __str__(self) -> str:
        revision, file = f"@{self.revision}" if self.revision else "", "" if self.file == HUB_FILE else f"/{self.file}"
        return f"hf://{self.repository}{revision}{file}"

    def fetch(self) -> Path:
        """The file in the hub's cache, brought up to date if the hub can be reached."""
        from huggingface_hub import hf_hub_download

        try:
            path = hf_hub_download(self.repository, self.file, revision=self.revision, local_files_only=is_offline())
        except Exception as error:  # the client's kinds of exception differ between its releases
            raise UserError(f"{self}: {self._cause(error)}.") from error
        return Path(path)

    def _cause(self, error: Exception) -> str:
        from huggingface_hub import errors

        match error:
            case errors.GatedRepoError():
                return "it is gated. Ask for access on its page, then log in with `hf auth login`"
            case errors.RepositoryNotFoundError():
                return "the hub has no such repository, or it is private. Check the name, or run `hf auth login`"
            case errors.RevisionNotFoundError():
                return "it has no such branch, tag or commit. Check what follows the @"
            case errors.EntryNotFoundError() if not isinstance(error, errors.LocalEntryNotFoundError):
                return f"it has no {self.file}. Name a repository that `gpa card` filled"
        remedy = f"or fetch its {self.file} on another machine and give that file"
        if isinstance(answer := error.__cause__, errors.HfHubHTTPError):  # the client calls any refusal "not found"
            status = answer.response.status_code
            return f"the hub or a proxy answers with status {status}. Check your token and its rights, {remedy}"
        if isinstance(error, errors.LocalEntryNotFoundError):
            cause = "GPA_OFFLINE forbids downloads" if is_offline() else "the hub cannot be reached"
            return f"{cause}, and this machine has no copy. Try again with a network, {remedy}"
        return f"it could not be downloaded ({first_line(error)}). Try again"


def hub_model(name: Path) -> HubModel | None:
    """The shared model that `name` stands for, or None if it is a local path."""
    if name.parts[:1] not in (("hf:",), ("http:",), ("https:",)):
        return None
    if not (match := _NAME.fullmatch(name.as_posix()) or _ADDRESS.fullmatch(name.as_posix())):
        written = name.as_posix().replace(":/", "://", 1)
        raise UserError(f"{written} names no model on the Hugging Face Hub. Write it as hf://USER/REPOSITORY.")
    return HubModel(**{part: unquote(text) for part, text in match.groupdict().items() if text})
