"""Output shared by the reproductions: Markdown on the terminal, and files with `--output DIR`."""

import argparse
from pathlib import Path


class Report:
    """Collects the tables and figures of one reproduction, under one name."""

    def __init__(self, name, description):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--output", type=Path, help="folder for the tables and figures")
        self.name, self.folder, self.blocks = name, parser.parse_args().output, []
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)

    def text(self, block):
        """Add a paragraph."""
        print(block, end="\n\n", flush=True)
        self.blocks.append(block)
        if self.folder:
            page = self.folder / f"{self.name}.md"
            page.write_text("\n\n".join(self.blocks) + "\n", encoding="utf-8")

    def table(self, caption, header, rows):
        """Add a captioned table."""
        lines = [header, ["---"] * len(header), *rows]
        self.text(caption)
        self.text("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines))

    def figure(self, figure, label):
        """Save a matplotlib figure in the output folder, or else in `build/`."""
        folder = self.folder or Path("build")
        folder.mkdir(exist_ok=True)
        path = folder / f"{self.name}_{label}.png"
        figure.savefig(path, dpi=110)
        print(f"Saved {path}\n", flush=True)
