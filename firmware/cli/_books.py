"""The ledger of the site that a file describes."""

from pathlib import Path

from firmware.money.books import Books
from firmware.money.ledger import ledger_path
from firmware.site.config import load_site


def open_books(site_file: Path) -> tuple[str, Books]:
    """The site's name and its books."""
    config = load_site(site_file)
    return config.name, Books(ledger_path(config.state_dir), config.zone)
