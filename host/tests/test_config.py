import json
from datetime import date

import pytest

from neurorelay._errors import SettingError
from neurorelay.recording.config import Config, load_config

SUBJECT = '[subject]\nsubject_id = "m1"\n'
ADULT = SUBJECT + 'age = "P90D"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        path = tmp_path / "day 1.toml"
        path.write_bytes(text.encode(encoding))
        return load_config(path)

    return load


def test_the_example_loads(fixtures):
    config = load_config(fixtures / "config-v1.toml")
    assert (config.board, config.chip, config.duration) == ("emulated", "erec64", "10s")
    assert config.settings == {"channels": "0-3", "highpass_hz": 1.0}
    assert config.subject.age == "P12W"


def test_an_empty_file_invents_nothing(load):
    assert load("").stored() == {"version": 1}
    assert load("").subject is None


def test_an_electrode_takes_the_defaults_that_it_does_not_replace(fixtures):
    electrodes = load_config(fixtures / "config-v1.toml").electrodes
    assert (electrodes.of(0).label, electrodes.of(0).location) == ("A1", "CA1")
    assert (electrodes.of(3).group, electrodes.of(3).location) == ("shank2", "VISp")
    assert (electrodes.of(9).label, electrodes.of(9).group) == (None, "shank1")


def test_a_stored_configuration_comes_back_through_json(load, fixtures):
    example = (fixtures / "config-v1.toml").read_text()
    config = load(example.replace('age = "12 weeks"', "date_of_birth = 2024-02-29"))
    back = Config.from_stored(json.loads(json.dumps(config.stored())))
    assert back == config
    assert back.subject.date_of_birth == date(2024, 2, 29)


def test_an_override_replaces_whole_sections_and_keeps_the_others(load):
    kept = load(ADULT + 'weight = "20 g"\n[session]\nlab = "L"')
    merged = kept.overridden_by(load('[subject]\nsubject_id = "m2"\nage = "P1Y"'))
    assert (merged.subject.subject_id, merged.subject.weight) == ("m2", None)
    assert merged.session.lab == "L"


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them(load, encoding):
    config = load('[session]\r\nnotes = "50 µm, é"\r\n', encoding)
    assert config.session.notes == "50 µm, é"


@pytest.mark.parametrize(
    ("text", "key", "value"),
    [
        (SUBJECT + 'age = "90 days"', "age", "P90D"),
        (SUBJECT + 'age = "1.5 Years"', "age", "P1.5Y"),
        (SUBJECT + 'age = "3 months"', "age", "P3M"),
        (SUBJECT + 'age = "p8w/p10w"', "age", "P8W/P10W"),
        (SUBJECT + 'age = "P90Y/"', "age", "P90Y/"),
        (SUBJECT + 'date_of_birth = "2024-01-31"', "date_of_birth", date(2024, 1, 31)),
        (ADULT + 'weight = "25.5g"', "weight", "25.5 g"),
        (ADULT + 'sex = "Female"', "sex", "F"),
        (ADULT + 'sex = "m"', "sex", "M"),
        (ADULT + 'species = "Caenorhabditis elegans"\nsex = "XX"', "sex", "XX"),
        (ADULT, "sex", "U"),
        ('[subject]\nsubject_id = 17\nage = "P1D"', "subject_id", "17"),
    ],
)
def test_subject_details_take_the_form_that_nwb_asks_for(load, text, key, value):
    assert getattr(load(text).subject, key) == value


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("chip = erec64", "not valid TOML.*line 1"),
        ("version = 2\n[schedule]", "version 2.*upgrade"),
        ("version = 0", "write version = 1"),
        ("version = true", "'version' must be a whole number"),
        ('bord = "x"', "'bord'; did you mean 'board'"),
        ('"a\\nb" = 1', "unknown key"),
        ('[subject]\nsubjectid = "m"', "'subject.subjectid'; did you mean 'subject_id'"),
        ("[electrodes.channels.4]\nimpedance = 1", "channels.4.impedance'.*'impedance_ohm'"),
        ("duration = 10", "'duration' must be text with a unit"),
        ("chip = 64", "'chip' must be text"),
        ('subject = "m1"', "'subject' must be a table"),
        ('[session]\nlab = " "', "'session.lab' is empty"),
        ('[session]\nlab = "a\\u0000"', "'session.lab' holds a NUL"),
        ('[subject]\nage = "P1D"', "'subject.subject_id' is missing"),
        (SUBJECT, "no age or date_of_birth"),
        (SUBJECT + "age = 12", "'subject.age'.*12 weeks"),
        (SUBJECT + 'age = "P90"', "'subject.age'.*P90D"),
        (SUBJECT + 'age = "/"', "'subject.age'"),
        (SUBJECT + 'date_of_birth = "03/04/2024"', "'subject.date_of_birth'.*write a date"),
        (ADULT + "weight = 25", "'subject.weight'.*25.5 g"),
        (ADULT + 'sex = "W"', "sex 'W'; use one of M, F, O, U"),
        (ADULT + 'species = "mouse"', "'subject.species'.*Mus musculus"),
        ('[electrodes]\ngroup = "a/b"', "'electrodes.group'.*no slash"),
        ("[electrodes]\nimpedance_ohm = -1", "impedance_ohm' must be above zero"),
        ("[electrodes]\nimpedance_ohm = nan", "impedance_ohm' must be"),
        ('[electrodes]\nimpedance_ohm = "1 M"', "impedance_ohm' must be a number"),
        ("[electrodes.channels]\n0-3 = {}", "'0-3'; use one channel number"),
        ("[electrodes.channels]\n1 = {}\n01 = {}", "'01'; use one channel number"),
        ("[electrodes.channels.0]\nposition_um = [1]", r"position_um' must be \[x, y\]"),
        ('[electrodes.channels]\n0.label = "A"\n5.label = "A"', "both 0 and 5 'A'"),
    ],
)
def test_a_fault_gets_one_line_with_file_key_and_remedy(load, text, words):
    with pytest.raises(SettingError, match=words) as caught:
        load(text)
    assert "day 1.toml" in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", ["absent.toml", "."])
def test_a_path_that_is_no_file_is_refused(tmp_path, name):
    with pytest.raises(SettingError, match=tmp_path.name):
        load_config(tmp_path / name)
