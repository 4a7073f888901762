"""Files on the Hugging Face Hub, and the `hf://USER/REPOSITORY` names of models that are shared there."""

import re
from dataclasses import dataclass
from pathlib import Path

from gpa.downloads import is_offline
from gpa.errors import UserError, first_line

_FILE = "model.safetensors"
_NAME = re.compile(r"hf:/+(\w[\w.-]*/\w[\w.-]*)(?:@(.+))?", re.ASCII)  # a Path has lost one of the two slashes


@dataclass(frozen=True)
class HubModel:
    """The model.safetensors of a repository, at a branch, tag or commit."""

    repository: str
    revision: str | None = None

    def __str__(self) -> str:
        return f"hf://{self.repository}{f'@{self.revision}' if self.revision else ''}"

    def fetch(self) -> Path:
        """The file in the hub's cache, brought up to date if the hub can be reached."""
        from huggingface_hub import errors, hf_hub_download

        offline = is_offline()
        try:
            return Path(hf_hub_download(self.repository, _FILE, revision=self.revision, local_files_only=offline))
        except errors.GatedRepoError as error:
            cause = "it is gated. Ask for access on its page, then log in with `hf auth login`"
            raise UserError(f"{self}: {cause}.") from error
        except errors.RepositoryNotFoundError as error:
            cause = "the hub has no such repository, or it is private. Check the name, or log in with `hf auth login`"
            raise UserError(f"{self}: {cause}.") from error
        except errors.RevisionNotFoundError as error:
            raise UserError(f"{self}: it has no such branch, tag or commit. Check what follows the @.") from error
        except errors.LocalEntryNotFoundError as error:
            cause = "GPA_OFFLINE forbids downloads" if offline else "the hub cannot be reached"
            raise UserError(
                f"{self}: {cause}, and this machine has no copy. Try again with a network, or fetch its {_FILE} on "
                "another machine and give that file."
            ) from error
        except errors.EntryNotFoundError as error:
            raise UserError(f"{self}: it has no {_FILE}. Name a repository that `gpa card` filled.") from error
        except Exception as error:  # the client's kinds of exception differ between its releases
            raise UserError(f"{self}: it could not be downloaded ({first_line(error)}). Try again.") from error


def hub_model(name: Path) -> HubModel | None:
    """The shared model that `name` stands for, or None if it is a local path."""
    if name.parts[:1] != ("hf:",):
        return None
    if not (match := _NAME.fullmatch(name.as_posix())):
        raise UserError(f"hf://{'/'.join(name.parts[1:])} names no repository. Write it as hf://USER/REPOSITORY.")
    return HubModel(*match.groups())
