"""Files to start from: a built-in site, a broker's configuration, and the examples."""

from pathlib import Path

from .. import examples
from ..protocols import InputError, load_site
from ..protocols.errors import suggest
from ..protocols.mqtt.mosquitto import make_queue_folder, mosquitto_files
from ..protocols.site.loading import BUILT_IN


def write_site(file: Path, example: str) -> None:
    if example not in BUILT_IN:
        raise InputError(f"--example: there is no built-in site '{example}'; {suggest(example, BUILT_IN)}")
    try:
        with file.open("x", encoding="utf-8") as output:
            output.write(BUILT_IN[example].read_text(encoding="utf-8"))
    except FileExistsError:
        raise InputError(f"{file}: already exists, and was left as it is. Give another name") from None
    except OSError as error:
        raise InputError(f"{file}: cannot be written: {error.strerror}") from None


def write_mosquitto(site_file: Path, folder: Path) -> list[Path]:
    """Returns the files that it wrote. The ACL follows the site, so it is written anew. The configuration and the
    passwords are the user's once made."""
    files = mosquitto_files(load_site(site_file), folder)
    written = [path for path in files if path.name == "acl" or not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        make_queue_folder(folder)
        for path in written:
            path.touch(0o600 if path.name == "passwords" else 0o644)
            path.write_text(files[path], encoding="utf-8")
    except OSError as error:
        raise InputError(f"--mosquitto: {folder} cannot be written: {error.strerror}") from None
    return written


def copy_examples(folder: Path) -> tuple[list[str], list[str]]:
    """Returns the names that it wrote, and those that it left as they were because they exist."""
    written, kept = [], []
    sources = sorted(path for path in Path(examples.__file__).parent.iterdir() if path.is_file())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for source in sources:
            if source.name.startswith(("_", ".")):
                continue
            if (folder / source.name).exists():
                kept.append(source.name)
            else:
                (folder / source.name).write_bytes(source.read_bytes())
                written.append(source.name)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}. Choose another folder") from None
    return written, kept
