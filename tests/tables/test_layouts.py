"""One small table in the forms that people and programs save it in."""

import gzip

import pytest

from vkoga2l.errors import InputError
from vkoga2l.tables.table import ReadOptions, read_table

X = [[0.5, 10], [1.5, 20], [2.5, 30]]
Y = [[1], [2], [3]]
BODY = "0.5,10,1\n1.5,20,2\n2.5,30,3\n"
CLEAN = "a,b,y\n" + BODY
ALIGNED = "  0.5   10   1\n  1.5   20   2\n  2.5   30   3\n"

FORMS = {
    "clean": CLEAN,
    "no last line end": CLEAN.strip(),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "ctrl-z": CLEAN + "\x1a",
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "unusual sep line": "sep=~\n" + CLEAN.replace(",", "~"),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "quoted decimal commas": 'a,b,y\n"0,5",10,1\n"1,5",20,2\n"2,5",30,3\n',
    "title": "Wind tunnel, March\n\n" + CLEAN,
    "title of three words": "Wind tunnel runs\n" + CLEAN,
    "title with a quote": 'The 5" nozzle\n' + CLEAN,
    "export details": "Operator:,Ann,\nRuns:,3,\n,,\n" + CLEAN,
    "long preamble": "# setting = 1\n" * 900 + CLEAN,
    "comment with as many cells": "# made, by, hand\n" + CLEAN,
    "commented header": "# solver 2.1\n# a,b,y\n" + BODY,
    "tight commented header": "#a,b,y\n" + BODY,
    "commented header and units": "# a,b,y\n# m,s,N\n" + BODY,
    "comments between rows": CLEAN.replace("1.5", '# restart, "again\n1.5'),
    "units": "a,b,y\nm/s,kg,N\n" + BODY,
    "bracketed units": "a,b,y\n[-],[furlong],[-]\n" + BODY,
    "dimensionless units": "a,b,y\n-,-,-\n" + BODY,
    "some units": "a,b,y\n,°C,\n" + BODY,
    "group titles": "inputs,,output\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "empty columns": "".join(f",{line.replace(',', ',,', 1)},,\n" for line in CLEAN.split()),
    "separators after rows only": "a,b,y\n" + BODY.replace("\n", ",\n"),
    "pandas index": ",a,b,y\n0,0.5,10,1\n1,1.5,20,2\n2,2.5,30,3\n",
    "pandas index saved twice": ",Unnamed: 0,a,b,y\n0,7,0.5,10,1\n1,2,1.5,20,2\n2,4,2.5,30,3\n",
    "R row names": '"a" "b" "y"\n"1" 0.5 10 1\n"2" 1.5 20 2\n"3" 2.5 30 3\n',
    "numbered runs": "run,a,b,y\n#1,0.5,10,1\n#B,1.5,20,2\n#3,2.5,30,3\n",
    "inch marks": 'part,a,b,y\n5" pipe,0.5,10,1\nbolt,1.5,20,2\n6" pipe,2.5,30,3\n',
    "line break in a cell": 'note,a,b,y\n"one\n\n# two",0.5,10,1\nthree,1.5,20,2\nfour,2.5,30,3\n',
    "semicolons in a note": "note,a,b,y\np;q,0.5,10,1\nr;s,1.5,20,2\nt;u,2.5,30,3\n",
    "commas in a note": "note;a;b;y\np, q;0,5;10;1\nr, s;1,5;20;2\nt, u;2,5;30;3\n",
    "totals": "run,a,b,y\np,0.5,10,1\nq,1.5,20,2\nr,2.5,30,3\nTotal,4.5,60,6\nMean,1.5,20,2\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "markdown": "| a | b | y |\n|---|---|---|\n"
    + "".join(f"|{r.replace(',', '|')}|\n" for r in BODY.split()),
    "aligned": "   a    b   y\n" + ALIGNED,
    "aligned with a rule": "Results\n=======\n   a    b   y\n  ---  ---  ---\n" + ALIGNED,
    "aligned commented header": "# case 7\n#  a    b   y\n" + ALIGNED,
    "aligned with a MATLAB comment": "% a b y\n" + ALIGNED,
    "aligned by tabs": "a\tb\ty\n0.5\t\t10\t1\n1.5\t20\t2\n2.5\t30\t\t3\n",
    "tecplot": 'TITLE = "flow"\nVARIABLES = "a", "b", "y"\nZONE I=3\n' + ALIGNED,
    "tecplot without spaces": 'variables="a""b""y"\n' + ALIGNED,
    "tecplot without quotes": "Variables = a, b,\n y\nZONE\n" + BODY,
    "tecplot 360": 'TITLE = "t"\nVARIABLES = "a"\n"b"\n"y"\nDATASETAUXDATA p="1"\nZONE T="w"\n STRANDID=0\n'
    " I=3, J=1, ZONETYPE=Ordered\n DATAPACKING=POINT\n DT=(SINGLE SINGLE SINGLE )\n" + ALIGNED,
    "tecplot mesh": "VARIABLES = a b y\nZONE N=3, E=1, F=FEPOINT\n" + ALIGNED + "1 2 3\n",
    "fluent report": '"y-rfile"\n"a" "b etc.."\n("a" "b" "y")\n' + ALIGNED,
    "comsol": '% Model,m.mph\n% Date,"Mar 1, 10:00"\n% Table,one,two\n% a,b,y\n' + BODY,
    "arff": "% runs\n@RELATION r\n@attribute 'a' real\n@ATTRIBUTE\tb\tREAL\n@attribute y real\n@data\n%\n"
    + BODY
    + "%\n% end\n",
    "labview": "LabVIEW Measurement\t\n"
    + "Writer_Version\t2\n" * 6
    + "X0\t0\t0\t0\t\n***End_of_Header***\t\t\t\t\nX_Value\ta\tb\ty\tComment\n"
    + "".join(f"\t{row}\n" for row in BODY.replace(",", "\t").replace(".", ",").splitlines()),
    "numbers in a preamble": "Data: 1 Response\n\n" + " b1 = 1 2 3\n" * 9 + "\nData:  a  b  y\n" + ALIGNED,
    "settings at the side": "Length,3,,a,b,y\nUnits,V,,Second,Volt,Volt\nScale,2,,0.5,10,1\n"
    ",,,1.5,20,2\n,,,2.5,30,3\n",
    "dashes beside a text column": "a,b,note,y\n-,-,,-\n0.5,10,p,1\n1.5,20,q,2\n2.5,30,r,3\n",
    "a second header": CLEAN.replace("2.5", "a,b,y\n2.5"),
    "a second segment": "Rate,1\n***\n" + CLEAN.replace("2.5", "\nRate,2\n***\na,b,y\n2.5"),
    "notes after a long preamble": "Rate\t1\t1\t\nKind\tp\tq\tr\n" * 6
    + "***\na\tb\ty\tComment\n0.5\t10\t1\tOK\n1.5\t20\t2\tLOST IT\n2.5\t30\t3\tLATE\n",
    "double spacing": ("one\ntwo\nthree\nfour\na,b,y\nm,s,N\n" + BODY).replace("\n", "\n\n"),
    "arrays of one number": "a,b,y\n[0.5],[10.],[[1]]\n[1.5],[ 20.],[[2]]\n[2.5e+00],[30],[[3]]\n",
    "units of one": "a,b,y\n[1],[1],[1]\n" + BODY,
    "fortran": "a b y\n5.0D-01 1.0D+01 1.\n1.5d0 .2E+02 2.\n2.5D+00 3.0D1 3.\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(load, form):
    data = load(FORMS[form])
    assert (data.schema.feature_names, data.x.tolist(), data.y.tolist()) == (["a", "b"], X, Y)


@pytest.mark.parametrize(
    "text", [BODY, ALIGNED, "Run 7\n" + BODY, "# a note\n" + BODY, BODY.replace(",", ";")]
)
def test_a_file_without_a_header_goes_by_column_number(load, text):
    data = load(text, target=3)
    assert (data.x.tolist(), data.y.tolist()) == (X, Y)
    assert data.schema.targets == ("column 3",)
    assert not data.schema.named


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Mach number   Drag [N]   y\n" + ALIGNED, ("Mach number", "Drag [N]", "y")),
        ("# Speed (m/s) Drag [N] y\n" + ALIGNED, ("Speed (m/s)", "Drag [N]", "y")),
        ("400,410,y\n" + BODY, ("400", "410", "y")),
        ("0,1,2\n" + BODY, ("0", "1", "2")),
        ("% fat,b,y\n" + BODY, ("% fat", "b", "y")),
        ("x,T=300,T=400\n" + BODY, ("x", "T=300", "T=400")),
        ("x T=300 T=400\n" + ALIGNED, ("x", "T=300", "T=400")),
        ("x-axis,1,2\nsecond,Volt,Volt\n" + BODY, ("x-axis", "1", "2")),
        ("zone,T=300,y\n" + BODY, ("zone", "T=300", "y")),
        ("m,s,N\n" + BODY, ("m", "s", "N")),
        ("T,t,T\n" + BODY, ("T", "t", "T (2)")),
        ('"Drag\n[N]",b,y\n' + BODY, ("Drag [N]", "b", "y")),
        ("Drag [N]\n1.5\n2.5\n", ("Drag [N]",)),
        ("a\n1,5\n2,5\n", ("a",)),
        ("city\nNew York\nSan Jose\n", ("city",)),
        ("time\n2024-01-01 10:00\n2024-01-01 11:00\n", ("time",)),
        ("a,b,y\n", ("a", "b", "y")),
        ("a,b,y\n,,\n?,?,?\n", ("a", "b", "y")),
    ],
)
def test_names(save, text, names):
    assert read_table(save(text), ReadOptions()).names == names


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Größe"),
        ("cp1252", "T [°C] à côté"),
        ("cp1250", "Siła ciągu"),
        ("cp1251", "Температура воздуха"),
        ("cp932", "温度データ"),
        ("gbk", "温度压力阻力"),
    ],
)
def test_code_pages_are_detected_and_named(load, encoding, name):
    data = load(CLEAN.replace("a", name).encode(encoding))
    assert data.schema.inputs[0].name == name
    assert "data.encoding" in data.notices[0]


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("p,q,r\n" + CLEAN, {"header": 2}),
        ("a,b,y\nparsec,stone,foe\n" + BODY, {"header": 1, "units": True}),
        (CLEAN.encode("cp037"), {"encoding": "cp037"}),
        ("1 2 3 4 5\n" * 9 + "Data: a b y\n" + ALIGNED, {"header": 10}),
        ('"r"\n("a" "b" "y")\n' + ALIGNED, {"header": 2}),
        ("sep=;\n" + CLEAN, {"delimiter": "comma"}),
    ],
)
def test_options_overrule_detection(load, text, settings):
    assert load(text, **settings).x.tolist() == X


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b,y\n", "at least 2 rows"),
        (CLEAN + "3,5,40,4\n", "row 5: 4 cells, but the table has 3 columns"),
        ("a,y\n1,5,2\n2,5,3\n3,5,4\n", "row 2: 3 cells"),
        ("a b y\n" + ALIGNED + "3.5 4\n", "row 5: 2 cells"),
        (CLEAN + '"3.5,40,4\n4.5,50,5\n', "row 5: a quote"),
        ('n,a,y\np,1,1\nq,2,2\n"r,3,3\n"s",4,4\n', "row 4: a quote"),
        ("a,b,y\nfailed,failed,failed\n" + BODY, "failed"),
        ("a,b,y\n" + ("failed,failed,failed\n" + BODY) * 2, "failed"),
        ("n,y\np,oops\nq,1\nr,2\ns,3\n", "row 2, column 'y': 'oops'"),
        ("é,é,y\n".encode() + b"\xe9" + BODY.encode(), "not valid utf-8"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged gzip"),
        (bytes(range(256)), "not a table"),
    ],
)
def test_refusals_name_the_cause(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_a_last_row_that_only_sounds_like_a_total_stays(save):
    table = read_table(save("grade,y\ngood,1\npoor,2\naverage,7\n"), ReadOptions())
    assert table.numbers(1).tolist() == [1, 2, 7]
