"""From a file, the environment and systemd credentials to checked settings."""

import codecs
import json
import os
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic.fields import FieldInfo
from pydantic_settings import (
    BaseSettings,
    EnvSettingsSource,
    NestedSecretsSettingsSource,
    SecretsSettingsSource,
    SettingsConfigDict,
    SettingsError,
)

from wattahead.errors import UserError
from wattahead.settings.explain import explain, explain_syntax
from wattahead.settings.model import Settings

MAX_CONFIG_BYTES = 1 << 20
SYSTEM_STATE_DIR = "/var/lib/wattahead"
Tables = dict[str, Any]


class _Overridable(BaseSettings, Settings):
    """Tells pydantic-settings' sources which keys exist. It is never built."""

    model_config = SettingsConfigDict(env_prefix="WATTAHEAD_", env_nested_delimiter="__")


class _JsonOrText(EnvSettingsSource):
    """Where a key takes a list, its value is a JSON list or one plain item."""

    def decode_complex_value(self, field_name: str, field: FieldInfo, value: Any) -> Any:
        try:
            return json.loads(value)
        except ValueError:
            return value


class _Credentials(_JsonOrText, NestedSecretsSettingsSource):
    pass


def load_settings(path: Path | str) -> Settings:
    path = Path(path)
    settings = settings_from(merged(read_toml(path), overrides()), path)
    if problems := list(settings.unknown_outputs()):
        raise unusable(path, *problems)
    return settings


def settings_from(tables: Tables, path: Path) -> Settings:
    """Check tables that were read from `path`, reporting every error at once."""
    if path.absolute().is_relative_to("/etc") and "STATE_DIRECTORY" not in os.environ:
        tables = merged({"home": {"state_dir": SYSTEM_STATE_DIR}}, tables)  # so that commands find the service's folder
    try:
        return Settings.model_validate(tables, context={"folder": path.parent})
    except ValidationError as error:
        raise unusable(path, *explain(error)) from None


def unusable(path: Path, *problems: str) -> UserError:
    return UserError(f"{path} cannot be used:\n" + "\n".join(f"  {problem}" for problem in problems))


def read_toml(path: Path) -> Tables:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise UserError(f"Cannot read the config {path}: {error.strerror}.") from None
    if len(content) > MAX_CONFIG_BYTES:
        raise UserError(f"{path} is larger than {MAX_CONFIG_BYTES >> 20} MB, so it cannot be a config.")
    text = _decoded(content, path).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise UserError(f"{path} is not valid TOML: {explain_syntax(error, text)}") from None
    except RecursionError:
        raise UserError(f"{path} is nested too deeply to be a config.") from None


def overrides() -> Tables:
    """What systemd credentials and, above those, the environment say."""
    try:
        found = _JsonOrText(_Overridable)()
        if folder := os.environ.get("CREDENTIALS_DIRECTORY"):
            files = SecretsSettingsSource(_Overridable)
            found = merged(_Credentials(files, folder, "ok", secrets_prefix="")(), found)
    except (SettingsError, OSError, UnicodeError) as error:
        raise UserError(f"Cannot read a WATTAHEAD_ variable or a credential: {error}") from None
    return found


def merged(tables: Tables, above: Tables) -> Tables:
    result = dict(tables)
    spellings = {key.lower(): key for key in tables}  # the environment's names come in lower case
    for given, value in above.items():
        key = given if given in tables else spellings.get(given, given)
        both_tables = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = merged(result[key], value) if both_tables else value
    return result


def _decoded(content: bytes, path: Path) -> str:
    """TOML is UTF-8, but Windows editors add a byte order mark or save UTF-16."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path} has a character on line {line} that is not UTF-8. Save it as UTF-8.") from None
