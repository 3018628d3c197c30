import gzip
from dataclasses import astuple

import pytest

from saddlenet.scenario.notes import Kind
from saddlenet.scenario.readers.machines import machine, reading
from saddlenet.scenario.readers.machines.machine import MachineData

PLAIN = "bus,mva,H,D,droop,T\n30,1000,4.2,0,0.05,8\n30,,3.5,1.5,,0\n"


def test_rows_keep_their_order_and_lines_and_zero_is_no_value(machines_in, notes):
    assert machines_in(PLAIN, "m.csv") == [
        MachineData(bus=30, mva=1000, inertia=4.2, damping=None, droop=0.05, lag=8, line=2),
        MachineData(bus=30, mva=None, inertia=3.5, damping=1.5, droop=None, lag=None, line=3),
    ]
    assert notes == []


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(PLAIN.encode(), mtime=0),
        PLAIN.encode("utf-16"),
        "\ufeff" + PLAIN.replace("\n", "\r\n"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace("0.05", "5 %"),
        "# From a study, 2020\n# a, b, c, d, e, f\n" + PLAIN,
        "# " + PLAIN,
        "Machines\n\n" + PLAIN,
        "bus mva H D droop T\n30 1000 4.2 0 5% 8\n30 - 3.5 1.5 n/a 0\n",
        " t , DROOP ,d,h,SN,Bus\n8,0.05,0,4.2,1000,30.0\n0,,1.5,3.5,,30\n",
        "bus,Sn (MVA),H [s],D (p.u.),Droop (%),T (s)\n30,1000,4.2,0,5,8\n30,,3.5,1.5,,0\n",
        "#,bus,mva,H,D,droop,T\n1,30,1000,4.2,0,0.05,8\n2,30,,3.5,1.5,,0\n",
        "bus,model,mva,H,D,droop,T\n30,GENROU,1000,4.2,0,0.05,8\n30,GENSAL,n/a,3.5,1.5,,0\n",
    ],
)
def test_other_ways_to_write_the_same_table(machines_in, content):
    values = [astuple(each)[:-1] for each in machines_in(content, "m.txt")]
    assert values == [(30, 1000, 4.2, None, 0.05, 8), (30, None, 3.5, 1.5, None, None)]


def test_similar_headings_are_not_mistaken(machines_in):
    text = "bus,name,R_s,X_d,T′_d0,T',H,h\n1,Unit A,0.1,1.8,10.2,3,4,9\n"
    assert machines_in(text, "m.csv") == [MachineData(1, None, 4, None, None, None, 2)]


def test_mva_comes_before_sn_with_a_note(machines_in, notes):
    assert machines_in("bus,Sn,mva,H\n1,100,200,4\n", "m.csv")[0].mva == 200
    assert [note.kind for note in notes] == [Kind.IGNORED]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus,M,D\n1,8,0\n", "There is no column 'H'. The columns are 'bus', 'M', 'D'."),
        ("node,H\n1,8\n", "There is no column 'bus'. The columns are 'node', 'H'."),
        ("bus,H,droop\n1,4,0.05\n2,4,5\n", "Row 3, column 'droop': a droop of 5 is above the limit of 1. Give it per"),
        ("bus,H,droop\n1,4,500%\n", "a droop of 5 is above"),
        ("bus,H\n1,-4\n", "Row 2, column 'H': an inertia of -4 is negative"),
        ("bus,H\n1,1e9\n", "above the limit of 100,000"),
        ("bus,H\n1,1e-9\n", "below the limit of 0.001"),
        ("bus,H,mva\n1,4,900e6\n", "Give it in MVA"),
        ("bus,H\n1,inf\n", "Row 2, column 'H': 'inf' is not a finite number"),
        ("bus,H,D\n1,4,NaN\n", "Row 2, column 'D': 'NaN' is not a number"),
        ("bus,H\n1,4%\n", "'4%' is not a number"),
        ("bus,H\n1.5,4\n", "Row 2, column 'bus': 1.5 is not a bus number"),
        ("bus,H\n1,4\n,4\n", "Row 3, column 'bus': the cell is empty"),
        ("bus;H\n1;4.200\n", "ambiguous"),
        ("bus,H,T (ms)\n1,4,500\n", "The unit of the column 'T (ms)' is not known"),
        ("bus,H (s),H [s]\n1,4,5\n", "'H' may mean the column"),
        ("bus,H\n", "no rows below the header"),
        ("", "empty"),
        ("# only a comment\n", "empty"),
    ],
)
def test_a_faulty_table_is_refused(refusal_of, text, message):
    assert message in refusal_of(text, "m.csv")


def test_the_limits_of_a_table(machines_in, refusal_of, monkeypatch):
    assert "limit of 100,000 machines" in refusal_of("bus,H\n" + "1,4\n" * 200_000, "m.csv")
    monkeypatch.setattr(machine, "MAX_MACHINES", 3)
    assert len(machines_in("bus,H\n" + "1,4\n" * 3, "m.csv")) == 3
    assert "limit of 3 machines" in refusal_of("bus,H\n" + "1,4\n" * 4, "m.csv")
    monkeypatch.setattr(reading, "MAX_MACHINE_FILE_BYTES", 20)
    assert "limit of 20 bytes" in refusal_of(PLAIN, "m.csv")
