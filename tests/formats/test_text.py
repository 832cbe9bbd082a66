import pytest

from calibrate import InputError
from calibrate.formats.text import read_toml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_toml_reads_the_same_however_it_was_saved(saved, encoding, line_end):
    text = 'site\xa0=\xa0"Hyytiälä\xa07"\nage = 3\n'.replace("\n", line_end)
    assert read_toml(saved(text.encode(encoding))) == {"site": "Hyytiälä\xa07", "age": 3}


@pytest.mark.parametrize(
    ("text", "mend"),
    [
        (r'file = "C:\Users\pines.csv"', "Windows path"),
        (r'file = "data\pines.csv"', "Windows path"),
        ("file = \u201cpines.csv\u201d", "curly quotation marks"),
    ],
)
def test_common_slips_in_toml_get_their_mend(saved, text, mend):
    with pytest.raises(InputError, match=f"line 1.*{mend}"):
        read_toml(saved(text))
