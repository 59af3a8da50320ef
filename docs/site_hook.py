"""A hook for MkDocs: the site holds the pages and what they link to, each at its place in the repository."""

from pathlib import Path

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PATTERNS = [
    *["*.md", "LICENSE", "docs/*/*.md", "docs/pictures/*", "benchmarks/results/*"],
    *["configs/*.yaml", "examples/*.py", "union_torch/models/**/*.md"],
]


def on_files(files: Files, config) -> Files:
    of_theme = [file for file in files if Path(file.src_dir) != Path(config.docs_dir)]
    names = sorted(path.relative_to(ROOT).as_posix() for pattern in PATTERNS for path in ROOT.glob(pattern))
    return Files(of_theme + [File(name, str(ROOT), config.site_dir, config.use_directory_urls) for name in names])
