import gzip
from dataclasses import astuple

import pytest

from saddlenet.scenario.notes import Kind
from saddlenet.scenario.readers.machines import dyr_records, machine
from saddlenet.scenario.readers.machines.machine import MachineData

CLASSICAL = "1 'GENCLS' 1 4.5 2 /\n"
GOVERNOR = "1 'TGOV1' 1 0.05 0.5 1 0 2 7 0 /\n"
EXCITER = "1 'SEXS' 1 0.1 10 100 0.1 0 3 /\n"
ROUND_ROTOR = "8 0.03 0.4 0.05 4.5 2 1.8 1.7 0.3 0.55 0.25 0.2 0.1 0.4"
SALIENT_POLE = "5 0.05 0.06 4.5 2 1.5 1.2 0.4 0.2 0.12 0.03 0.25"


def ggov1(selector, integral_gain=2):
    controller = f"{selector} 1 0.04 1 0.05 -0.05 10 {integral_gain} 0 1 1 0.15"
    return f"{controller} 0.5 1.25 0.2 0.1 0 0 3 2 0.67 1 0 0.1 -0.1 0 0.01 10 0.1 300 0 4 5 99 -99"


def test_governors_find_their_machines_in_any_order(machines_in, notes):
    text = (
        "7 'TGOV1' 'b ' 0.04 1 1 0 2 7 0 /\n"
        "7 'GENCLS' G 3 0 /\n"
        "2 'GENCLS' B\n  0 1 /\n"
        "7 'GENCLS' B 5 0 /\n"
        "7 'GAST' G 0.05 0.5 0.25 3 1 2 1 0 0 /\n"
    )
    assert machines_in(text, "m.dyr") == [
        MachineData(7, None, 3, None, 0.05, 0.75, line=2),
        MachineData(2, None, None, 1, None, None, line=3),
        MachineData(7, None, 5, None, 0.04, 6, line=5),
    ]
    assert notes == []


@pytest.mark.parametrize(
    ("model", "values"),
    [
        *((model, ROUND_ROTOR) for model in ("GENROU", "GENROE", "GENTPF")),
        *((model, SALIENT_POLE) for model in ("GENSAL", "GENSAE")),
        *((model, ROUND_ROTOR + " 0.3 0.1") for model in ("GENTPJ", "GENTPJ1")),
    ],
)
def test_each_machine_model(machines_in, model, values):
    assert machines_in(f"1 '{model}' 1 {values} /", "m.dyr") == [MachineData(1, None, 4.5, 2, None, None, 1)]


def hygov(s):
    controller = (1 + 5 * s) / (0.3 * 5 * s * (1 + 0.07 * s))
    return controller / (1 + 0.04 * controller) / (1 + 0.5 * s) * water(s, 1.2)


def ieeeg1(s):
    stages = (0.2 + (0.25 + (0.3 + 0.15 / (1 + 0.6 * s)) / (1 + 0.4 * s)) / (1 + 7 * s)) / (1 + 0.3 * s)
    return (1 + 0.05 * s) / (1 + 0.2 * s) / (1 + 0.1 * s) * stages


def ieeeg3(s):
    servo = 1 / (0.2 * s * (1 + 0.04 * s))
    return servo / (1 + servo * (0.04 + 0.4 * 8 * s / (1 + 8 * s))) * water(s, 1.4)


def ieesgo(s):
    stages = 0.3 + 0.7 / (1 + 5 * s) * (0.6 + 0.4 / (1 + 0.6 * s))
    return (1 + 0.1 * s) / (1 + 0.2 * s) / (1 + 0.5 * s) / (1 + 0.3 * s) * stages


def tgov1(s):
    return (1 + 2 * s) / (1 + 0.5 * s) / (1 + 7 * s)


def water(s, starting_time):
    return (1 - starting_time * s) / (1 + starting_time * s / 2)


@pytest.mark.parametrize(
    ("model", "values", "response"),
    [
        ("TGOV1", "0.04 0.5 1 0 2 7 0", tgov1),
        ("TGOV1DU", "0.04 0.5 1 0 2 7 0 0.001 -0.001 90", tgov1),
        ("GAST", "0.04 0.4 0.1 3 1 2 1 -0.05 0", lambda s: 1 / (1 + 0.4 * s) / (1 + 0.1 * s)),
        ("HYGOV", "0.04 0.3 5 0.07 0.5 0.2 1 0 1.2 1.1 0 0.08", hygov),
        ("IEEEG1", "2 'L' 25 .2 .05 .1 1 -1 1 0 .3 .15 .05 7 .15 .1 .4 .2 .1 .6 .05 .1", ieeeg1),
        ("IEEEG2", "25 50 5 2 1.1 0 1.4", lambda s: (1 + 5 * s) / (1 + 50 * s) / (1 + 2 * s) * water(s, 1.4)),
        ("IEEEG3", "0.2 0.04 0.1 -0.1 1 0 0.04 0.4 8 1.4 0.5 1 1.5 1", ieeeg3),
        ("IEESGO", "0.2 0.1 0.5 0.3 5 0.6 25 0.7 0.4 1 0", ieesgo),
    ],
)
def test_a_governors_lag_is_the_mean_delay_of_its_transfer_function(machines_in, model, values, response):
    [read] = machines_in(f"{CLASSICAL}1 '{model}' 1 {values} /", "m.dyr")
    at_low_frequency = response(1e-8j)
    assert read.droop == 0.04
    assert read.lag == pytest.approx(-at_low_frequency.imag / 1e-8 / at_low_frequency.real)


@pytest.mark.parametrize(
    ("model", "values", "droop", "lag"),
    [
        ("GGOV1", ggov1(1), 0.04, 10),
        ("GGOV1", ggov1(-1), 0.04, 12.5),
        ("GGOV1", ggov1(0), None, None),
        ("GGOV1", ggov1(1, integral_gain=0), 0.04, None),
        ("TGOV1", "0.04 0.5 1 0 9 7 0", 0.04, None),
        ("IEEEG2", "0 50 5 2 1.1 0 0", None, 47),
    ],
)
def test_governors_that_need_care(machines_in, model, values, droop, lag):
    [read] = machines_in(f"{CLASSICAL}1 '{model}' 1 {values} /", "m.dyr")
    assert (read.droop, read.lag) == pytest.approx((droop, lag))


@pytest.mark.parametrize("name", ["m.dyr", "M.DYR.gz", "m.txt"])
@pytest.mark.parametrize(
    "content",
    [
        gzip.compress((CLASSICAL + GOVERNOR).encode(), mtime=0),
        (CLASSICAL + GOVERNOR).replace("\n", "\r\n").encode("utf-16"),
        "1,gencls,'1',0.45E+01,2.0D0/ it's a comment\n/\n1 , \"TGOV1 \" , 1\n.5d-1,0.5,1,,\n2,7,0,,,/",
        "/ A title\n@! IBUS 'GENCLS' ID H D\n# 1 'GENCLS' 1 9 9 /\n// 1 'GENCLS' 1 9 9 /\n" + CLASSICAL + GOVERNOR,
        "1\u00a0\u2019GENCLS\u2019 1 4.5 2 /\n\ufeff" + GOVERNOR,
        CLASSICAL + "1 'OTHER' 1 'a / b' 3 /\nEnd of the GENROU records /\n" + GOVERNOR + "1 'SEXS' 1 0.1",
    ],
)
def test_other_ways_to_write_the_same_records(machines_in, content, name):
    assert [astuple(each)[:-1] for each in machines_in(content, name)] == [(1, None, 4.5, 2, 0.05, 5.5)]


def test_what_goes_unused_is_noted(machines_in, notes):
    text = (
        "1 'USRMDL' 1 'TGOV1DU' 5 0 0 1 0 0 3 /\n"
        f"{EXCITER}{EXCITER}"
        "9 'TGOV1' 1 0.05 0.5 1 0 2 7 0 /\n"
        "0.3 0.5E-01 0.2 /\n"
        "1 'GENCLS' 1 4 0 / 2 'GENCLS' 1 4 0 /\n"
    )
    assert machines_in(text, "m.dyr") == [MachineData(1, None, 4, None, None, None, 6)]
    assert notes == [
        "m.dyr: passed over the records of these models: SEXS (2), user model TGOV1DU (1)",
        "m.dyr: ignored 1 governor without a machine: bus 9 id '1' (line 4)",
        "m.dyr: skipped 1 record with no model's name, from line 5",
        "m.dyr: ignored 1 record in the comment after a '/', from line 6; a record must begin on a new line",
    ]
    assert [note.kind for note in notes] == [Kind.IGNORED, Kind.IGNORED, Kind.READING, Kind.READING]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLASSICAL + "1 GENCLS '1 ' 3 0 /", "Line 2: bus 1 already has a machine with the id '1', in line 1"),
        (CLASSICAL + GOVERNOR * 2, "Line 3: bus 1 already has a governor"),
        ("\n1 'GENROU' 1 8 0.03 0.4 0.05 4.5 2 /", "Line 2: the GENROU record ends after 6 values, but needs 14"),
        ("1 'GENCLS' /", "ends after 0 values"),
        ("1 'GENCLS' 1 4,5 0,0 /", "should end after 2 values, but goes on with '0'"),
        (CLASSICAL + GOVERNOR.replace("/", ""), "Line 2: the TGOV1 record has no '/' at its end"),
        (EXCITER.replace("/", "") + CLASSICAL, "Line 1: this text has no '/' before the GENCLS record in line 2"),
        (CLASSICAL.replace("/", "") + "2 GENCLS 1 4 0 /", "no '/' before the GENCLS record in line 2"),
        (CLASSICAL.replace("/", "") + EXCITER, "should end after 2 values, but goes on with '1' in line 2"),
        (f"1 'GENTPF' 1 {ROUND_ROTOR}\n{EXCITER}", "the GENTPF record should end"),
        (f"1 'GENTPF' 1 {ROUND_ROTOR.replace('.', ',')} /", "should end after 20 values"),
        (CLASSICAL + "'GENCLS' 1 4 0 /", "Line 2: GENCLS is out of place"),
        (CLASSICAL + "2 'GENC", "Line 2 has a quotation mark that is not closed"),
        ("'NORTH 230' 'GENCLS' 1 4 0 /", "Line 1, the bus of GENCLS: 'NORTH 230' is not a finite number"),
        (",,'GENCLS' 1 4 0 /", "the field is empty"),
        ("-1 'GENCLS' 1 4 0 /", "-1 is not a bus number"),
        ("1 'GENCLS' 1\n-4 0 /", "Line 2, H of GENCLS: -4 is negative"),
        ("1 'GENCLS' 1 4 1E999 /", "Line 1, D of GENCLS: '1E999' is not a finite number"),
        ("1 'GENCLS' 1 NaN 0 /", "'NaN' is not a finite number"),
        (CLASSICAL + GOVERNOR.replace("0.05", "5"), "Line 2, R of TGOV1: a droop of 5 is above the limit of 1"),
        (CLASSICAL + GOVERNOR.replace("7", "-7"), "Line 2, T3 of TGOV1: -7 is negative"),
        (CLASSICAL + GOVERNOR.replace("7", "7E9"), "Line 2, the mean delay of TGOV1"),
        (CLASSICAL + "1 'IEEEG2' 1 0.05 50 5 2 1 0 1 /", "K of IEEEG2, which is 1 / droop: a droop of 20"),
        (EXCITER + GOVERNOR, "These models are not read: SEXS (1)."),
        ("", "The file has no machine"),
    ],
)
def test_a_faulty_file_is_refused(refusal_of, text, message):
    assert message in refusal_of(text, "m.dyr")


def test_the_limits_of_a_dyr_file(machines_in, refusal_of, monkeypatch):
    assert "limit of 2,000,000 lines" in refusal_of(CLASSICAL + "\n" * dyr_records.MAX_LINES, "m.dyr")
    monkeypatch.setattr(machine, "MAX_MACHINES", 3)
    records = [f"{bus} 'GENCLS' 1 4 0 /\n" for bus in range(1, 5)]
    assert len(machines_in("".join(records[:3]), "m.dyr")) == 3
    assert "limit of 3 machines" in refusal_of("".join(records), "m.dyr")
