import pytest

from gateway.config.load import load_config
from gateway.errors import ConfigError


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text, encoding="utf-8", **flags):
        path = tmp_path / "pack.toml"
        path.write_bytes(text.encode(encoding))
        return load_config(path.relative_to(tmp_path), flags)

    return load


def test_a_pack_inherits_the_top_level_and_flags_outrank_both(load):
    config = load('cell = "lfp"\ncapacity_ah = 100\n[packs.a]\ncapacity_ah = 280\n', estimator="ukf")
    own, unnamed = config.for_pack("a"), config.for_pack("b")
    assert (own.cell, own.capacity_ah, own.estimator) == ("lfp", 280, "ukf")
    assert (unnamed.cell, unnamed.capacity_ah, unnamed.estimator) == ("lfp", 100, "ukf")
    assert load("[packs.a]\ncapacity_ah = 280\n", capacity_ah="5").for_pack("a").capacity_ah == 5


def test_a_packs_parallel_replaces_the_default_layout(load):
    config = load('layout = "41s2p"\n[packs.a]\nparallel = 3\n')
    assert (config.cells_in_series, config.cells_in_parallel) == (41, 2)
    assert (config.for_pack("a").cells_in_series, config.for_pack("a").cells_in_parallel) == (None, 3)


def test_a_cell_file_is_found_beside_the_config(tmp_path):
    (tmp_path / "pack.toml").write_text('cell = "mine.json"\n')
    assert load_config(tmp_path / "pack.toml").cell == str(tmp_path / "mine.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(load, encoding):
    assert load('# 25 °C\r\ncell = "lfp"\r\n', encoding).cell == "lfp"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[packs.bus-7]\nparallel = 0", "pack.toml: packs.bus-7.parallel must be at least 1, got 0"),
        ("paralel = 2", "pack.toml: paralel is not a known key; did you mean parallel?"),
        ("parallel = 0\n[packs.a]\n[packs.b]", "pack.toml: parallel must be at least 1, got 0"),
        ('layout = "41x2"', "pack.toml: layout must look like 41s2p or 16s, got '41x2'"),
        ('layout = "4s2p"\nparallel = 3', "pack.toml: layout 4s2p contradicts parallel = 3; drop one"),
    ],
)
def test_a_mistake_is_named_once_with_its_place(load, text, message):
    with pytest.raises(ConfigError) as error:
        load(text)
    assert str(error.value) == message


@pytest.mark.parametrize(
    ("text", "encoding", "cause"),
    [
        ("cell = lfp", "utf-8", "not valid TOML.*line 1"),
        ("\n# 25 °C", "cp1252", "line 2 is not UTF-8"),
        ('[packs."a/b"]', "utf-8", "packs.a/b must be up to 64 letters"),
        ('bridge_device = "bms0/#"', "utf-8", "bridge_device must be the start of a sensor's name"),
        ("[packs.a]\nconfig_version = 1", "utf-8", "belongs at the top level"),
        ("config_version = 2", "utf-8", "config_version must be at most 1"),
    ],
)
def test_an_unusable_file_is_refused_with_the_cause(load, text, encoding, cause):
    with pytest.raises(ConfigError, match=cause):
        load(text, encoding)


def test_a_wrong_flag_is_named_as_a_flag():
    with pytest.raises(ConfigError, match=r"^--initial-soc must be at most 1, got '50'$"):
        load_config(None, {"initial_soc": "50"})
