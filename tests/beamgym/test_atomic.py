"""Files that appear whole or not at all."""

import os

import pytest

from beamgym import InputError
from beamgym.atomic import atomic_path, write_atomically


def test_text_and_bytes_arrive_unchanged(tmp_path):
    target = tmp_path / "new" / "folder" / "result.txt"
    for content, expected in (("ρ\n", "ρ\n".encode()), (b"\x00\r\n", b"\x00\r\n")):
        write_atomically(str(target), content)
        assert target.read_bytes() == expected
    assert list(target.parent.iterdir()) == [target]


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_failed_write_keeps_the_old_file_and_leaves_no_draft(tmp_path, failure):
    target = tmp_path / "figure.png"
    target.write_text("old")
    with pytest.raises(failure), atomic_path(target) as draft:
        assert draft.suffix == ".png"
        draft.write_text("half")
        assert target.read_text() == "old"
        raise failure
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_two_writers_do_not_share_a_draft(tmp_path):
    with atomic_path(tmp_path / "a") as last, atomic_path(tmp_path / "a") as first:
        last.write_text("last")
        first.write_text("first")
    assert (tmp_path / "a").read_text() == "last"


def test_the_longest_name_that_a_file_system_takes(tmp_path):
    target = tmp_path / ("ρ" * 125 + ".json")
    write_atomically(target, "{}")
    assert target.read_text() == "{}"


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "real").write_text("old")
    (tmp_path / "link").symlink_to("real")
    write_atomically(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "real").read_text() == "new"


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="folder"):
        write_atomically(tmp_path, "")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="This platform has no named pipes.")
def test_a_pipe_or_device_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="ordinary file"):
        write_atomically(tmp_path / "pipe", "")
    assert (tmp_path / "pipe").is_fifo()
