"""The models that come with ppjax, as model files."""

from importlib import resources

from ppjax.errors import unknown


def catalogue_names() -> list[str]:
    files = resources.files(__name__).iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def catalogue_text(name: str) -> str:
    if name not in catalogue_names():
        raise unknown("model", name, catalogue_names())
    return resources.files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")
