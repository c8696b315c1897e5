"""Files that are not Unicode: a named code page is used, and a guess is refused or warned of."""

import pytest

from aisleway.errors import InputError
from aisleway.files.recordings import read_recordings
from aisleway.site.folder import load_site, save_site
from aisleway.site.truth import load_truth
from tests.aisleway.written_files import PLAN, SITE

WORDS = [("windows-1251", "касса"), ("cp1254", "giriş"), ("cp1250", "główne"), ("Shift-JIS", "表口"), ("gbk", "入口")]


@pytest.mark.parametrize(("encoding", "word"), WORDS)
def test_a_named_code_page_is_used_for_every_file_of_the_site(folder, caplog, encoding, word):
    files = {
        "site.yaml": f'{SITE}name: "{word}"\nencoding: {encoding}\n',
        "anchors.csv": f"id,x,y\n{word},1,1\n",
        "plan.geojson": PLAN.replace("Bread", word),
        "a.truth.csv": f"t,device,x,y\n1,{word},1,1\n",
    }
    for name, text in files.items():
        (folder / name).write_bytes(text.encode(encoding))
    site = load_site(folder)
    assert [site.name, site.anchors[0].id, next(iter(site.floors[0].plan.zones))] == [word] * 3
    save_site(site, folder)
    assert load_site(folder) == site
    assert load_truth(folder / "a.truth.csv", site)[0].device == word
    assert not caplog.records


@pytest.mark.parametrize(("encoding", "word"), WORDS)
def test_another_code_page_is_refused_with_the_line_and_the_fix(folder, encoding, word):
    (folder / "anchors.csv").write_bytes(f"id,x,y\na,1,1\n{word},1,1\n".encode(encoding))
    with pytest.raises(InputError, match=r"anchors.csv:3: '.+' is not UTF-8, .* `encoding: cp1251`"):
        load_site(folder)
    (folder / "r.jsonl").write_bytes(f'{{"topic": "{word}", "payload": 1}}'.encode(encoding))
    with pytest.raises(InputError, match=r"r.jsonl:1: .* not UTF-8; save the file as UTF-8"):
        list(read_recordings([folder / "r.jsonl"]))


def test_a_stray_byte_within_a_name_is_refused(folder):
    (folder / "anchors.csv").write_bytes("id,x,y\ntür".encode() + b"\xe9,1,1")
    with pytest.raises(InputError, match=r"anchors.csv:2: '.+' is not UTF-8"):
        load_site(folder)


def test_a_code_page_does_not_matter_in_what_is_not_used(folder, caplog):
    (folder / "anchors.csv").write_bytes("Шлюзы\nid,x,y,заметка\ndoor,1,1,возле входа\n".encode("cp1251"))
    assert [anchor.id for anchor in load_site(folder).anchors] == ["door"]
    assert not caplog.records


@pytest.mark.parametrize("saved", ["id,x,y\ngröße,1,1".encode("cp1252"), "id,x,y,note\ngröße,1,1,".encode() + b"\xe9"])
def test_a_guess_is_quoted_with_its_line(folder, caplog, saved):
    (folder / "anchors.csv").write_bytes(saved)
    assert load_site(folder).anchors[0].id == "größe"
    assert "anchors.csv:2: the file is not UTF-8, so 'größe' is a guess" in caplog.text
