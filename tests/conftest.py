import os
from pathlib import Path

import pytest
from hypothesis import settings
from support import ROOT, missing

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    folder = Path(os.environ.get("PACKTWIN_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "soc").is_dir():
        missing(f"the public recordings are not in {folder}; set PACKTWIN_DATA")
    return folder
