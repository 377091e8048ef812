"""A failed write names the file that the user asked for."""

import pytest

from jaxvarma._runtime.atomic import write_text


@pytest.mark.parametrize("name", ["absent/fit.json", "file/fit.json", "loop/fit.json", "x" * 300])
def test_the_error_names_the_target(name, tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(OSError) as caught:
        write_text(tmp_path / name, "text")
    assert caught.value.filename == str(tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file", "loop"]
