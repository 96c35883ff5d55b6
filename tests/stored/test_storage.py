import pytest

from drcbf_gym import storage


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", ['lead_column = "v (µm/s)"\n', '{"lead": "Straße é.csv"}', "{}"])
def test_text_is_read_in_any_usual_encoding(tmp_path, text, encoding):
    (tmp_path / "file").write_bytes(text.encode(encoding))
    assert storage.read_text(tmp_path / "file") == text


@pytest.mark.parametrize("text", ['lead_column = "Δv"\n', "# €\nsteps = 100\n", 'a="×"'])
def test_utf_8_is_never_taken_for_windows_1252(text):
    assert storage.text_of(text.encode(), "a.toml") == text


def test_bytes_that_are_no_text_are_refused():
    with pytest.raises(ValueError, match="is not text"):
        storage.text_of(b"\x81\x00\x9d" * 7, "a.bin")


def test_claiming_a_folder_leaves_the_users_own_lock_file(tmp_path):
    (tmp_path / ".lock").write_text("mine")
    with storage.claim(tmp_path):
        pass
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {".lock": "mine"}


def test_writing_does_not_follow_a_link_that_has_the_scratch_files_name(tmp_path):
    (tmp_path / "notes").write_text("mine")
    (tmp_path / ".a.json.partial").symlink_to(tmp_path / "notes")
    storage.write_json(tmp_path / "a.json", {})
    assert (tmp_path / "notes").read_text() == "mine" and not (tmp_path / "a.json").is_symlink()
