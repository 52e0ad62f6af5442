import csv
import gzip
import io
import json

import numpy as np
import pytest

from ablink._cli.table import ReadOptions
from ablink._cli.variables import read_observations, read_targets
from ablink._errors import ABlinkWarning

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "x,y,z,soil\n0.5,-2,10.25,löss\n1.5,3,1200,clay\n2.5,4,-0.125,löss\n"


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read(save):
    def read(content, covariates=(), categorical=(), **options):
        return read_observations(save(content), ["x", "y"], "z", covariates, categorical, ReadOptions(**options))

    return read


def with_values(cells, delimiter=";", x="1"):
    return "\n".join(delimiter.join(row) for row in [("x", "y", "z"), *((x, "2", cell) for cell in cells)])


SPELLINGS = {
    **{name: CLEAN.encode(name) for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n"]},
    **{f"delimiter {gap!r}": CLEAN.replace(",", gap) for gap in [";", "\t", "|", " ", "  \t ", " , "]},
    "mixed encodings": CLEAN.encode().replace("ö".encode(), b"\xf6", 1),
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "Excel's hint": "sep=:\n" + CLEAN.replace(",", ":"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200,0"),
    "quoted": CLEAN.replace("10.25", '"10.25"').replace("1200", '"1,200.0"'),
    "typeset": CLEAN.replace("1200", "1\u202f200").replace("-", "\u2212"),
    "titles": 'Survey of x y z\n"5 inch cores\n# x,y,z,soil\nSource:,lab,,\n\n' + CLEAN,
    "header as comment": "# " + CLEAN.replace(",", " "),
    "empty rows and comments": CLEAN.replace("clay\n", "clay\n\n,,,\n  \n# new day, new probe\n"),
    "repeated header": CLEAN.replace("clay\n", "clay\nx,y,z,soil\n"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "empty columns in rows only": CLEAN.replace("clay", "clay,,"),
    "empty columns in header only": CLEAN.replace("soil", "soil,,"),
    "case and spaces": CLEAN.replace("x,y,z,soil", " X ,Y, Z,SOIL\u00a0"),
    "unused duplicates": CLEAN.replace("\n", ",a,a\n"),
    "wrapped cells": CLEAN.replace("\n", ',"two\nlines"\n'),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_as_the_clean_file(read, spelling):
    data = read(SPELLINGS[spelling], ["soil"])
    assert data.coords.tolist() == [[0.5, -2], [1.5, 3], [2.5, 4]]
    assert data.y.tolist() == [10.25, 1200, -0.125]
    assert (data.X.tolist(), data.X_names, data.dropped) == ([[1], [0], [1]], ["soil=löss"], 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        ("x,y,z\n", "no row with a value"),
        (b"PK\x03\x04abc", "Excel workbook"),
        (bytes(range(256)), "--encoding"),
        (b"x,y,z\n\0\0\0\n1,2,3", "--encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        ("Title\n" + CLEAN.replace("z", "zinc"), "no column 'z'; its columns are 'x', 'y', 'zinc', 'soil'"),
        (CLEAN.replace("soil", "z"), "columns 3, 4 are all 'z'"),
        (CLEAN + "1,2\n", "line 5: 2 fields"),
        (CLEAN + "1,2,3,5,clay\n", "line 5: 5 fields"),
        (CLEAN.replace("clay", '"clay'), "line 3: a quote is left open"),
        (CLEAN + '1,2,3,"' + "1,2,3,a\n" * 20_000, "line 5: .* quote left open"),
        ("Title\n\n" + CLEAN.replace("1200", "lost"), "line 5: 'lost' in column 'z'.*--missing"),
        *((with_values(["1", word]), "line 3: .* not a finite") for word in ["inf", "1e999", "1_0", "1-2", "1.2.3"]),
        (with_values(["1.5", "2,5"]), "line 3: '2,5'.*--decimal"),
        (with_values(["12", "1,234"]), "line 3: '1,234'.*--decimal"),
        (with_values(["12", "1.234"]), "line 3: '1.234'.*--decimal"),
        (with_values(['"1,234"'], ","), "--decimal"),
        (with_values(["5.123", "5.124"], x="0,5"), "--decimal"),
    ],
    ids=lambda value: repr(value)[-40:],
)
def test_faults_are_named_in_one_line(read, content, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_bad_arguments(read, tmp_path):
    with pytest.raises(ValueError, match="cannot read"):
        read_targets(tmp_path / "absent.csv", ["x"])
    with pytest.raises(ValueError, match="--encoding klingon is unknown"):
        read(CLEAN, encoding="klingon")
    with pytest.raises(ValueError, match="--value"):
        read(CLEAN, ["Z"])


def test_foreign_code_page_warns(read):
    with pytest.warns(ABlinkWarning, match="line 3.*--encoding"):
        assert len(read(CLEAN.replace("ö", "o").replace("clay", "глина").encode("cp1251")).y) == 3


def test_encoding_and_delimiter_options(read):
    content = CLEAN.replace("löss", "łąka").replace(",", "~").encode("cp1250")
    assert read(content, ["soil"], encoding="cp1250", delimiter="~").X_names == ["soil=łąka"]


@pytest.mark.parametrize(
    ("content", "decimal", "expected"),
    [
        (with_values(["1,234"]), ",", [1.234]),
        (with_values(["1,234"]), ".", [1234]),
        (with_values(["1.234"]), ",", [1234]),
        (with_values(["1,234", "0,125"]), None, [1.234, 0.125]),
        (with_values(["1.234", "1.234.567"]), None, [1234, 1234567]),
        (with_values(["1,234"], x="0,5"), None, [1.234]),
        (with_values(["1.234", "12"], x="0,5"), None, [1234, 12]),
        (with_values(['"1,234"'], ",", x="0.5"), None, [1234]),
        (with_values(["1.234"], ","), None, [1.234]),
        (with_values(["1.5D+2", "1'000"]), None, [150, 1000]),
    ],
)
def test_decimal_mark_follows_the_evidence(read, content, decimal, expected):
    assert read(content, decimal=decimal).y.tolist() == expected


def test_lone_thousands_separator_among_decimals_warns(read):
    with pytest.warns(ABlinkWarning, match="line 3: '1,234'.*--decimal"):
        assert read(with_values(["1.5", "1,234"])).y.tolist() == [1.5, 1234]


def test_missing_values_are_dropped_from_a_fit_and_kept_for_prediction(read, save):
    content = with_values(["1", "", "NA", " nan ", "#N/A", "2"])
    data = read(content)
    assert (data.y.tolist(), data.lines.tolist(), data.dropped) == ([1, 2], [2, 7], 4)
    assert read_targets(save(content), ["x", "z"]).complete.tolist() == [True, False, False, False, False, True]


@pytest.mark.parametrize("code", ["-9999", "-999.9", "99999", "-3.4028235e+38"])
def test_sentinel_warns_until_declared(read, code):
    content = with_values(["-50.5", code, "3500", "void"])
    with pytest.warns(ABlinkWarning, match="line 3") as caught:
        assert len(read(content, missing=["VOID"]).y) == 3
    assert str(caught[0].message).endswith(f"--missing={code}")
    assert read(content, missing=["void", code]).y.tolist() == [-50.5, 3500]


def test_declared_code_matches_by_value_and_near_codes_are_data(read):
    assert read(with_values(["1,5", "-999,90"]), missing=["-999.9"]).y.tolist() == [1.5]
    assert read(with_values(["-999", "-990", "700", "999"])).y.tolist() == [-999, -990, 700, 999]


def test_encoding_survives_json_and_applies_to_another_file(read, save):
    data = read("x,y,z,soil,k\n1,1,1,sand,10\n2,2,2,clay,2\n3,3,3,peat,2.0\n4,4,,silt,3\n", ["soil", "x"], ["k"])
    assert data.X_names == ["soil=peat", "soil=sand", "x", "k=10"]
    assert data.X.tolist() == [[0, 1, 1, 1], [0, 0, 2, 0], [1, 0, 3, 0]]
    encoding = json.loads(json.dumps(data.encoding))
    targets = read_targets(save("K;Soil;y;x\n10,0; peat ;0;7\n2;NA;0;8\n"), ["x", "y"], encoding)
    assert (targets.X[0].tolist(), targets.complete.tolist()) == ([1, 0, 7, 1], [True, False])
    with pytest.raises(ValueError, match=r"line 2: 'silt'.*unseen in the fit, which had clay, peat, sand"):
        read_targets(save("x,y,soil,k\n1,1,silt,2\n"), ["x", "y"], encoding)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "oops"], "line 4: 'oops'.*--categorical"),
        (["<0.5", "<0.5", "2"], "line 2: '<0.5'"),
        (["12 m", "3.5m"], "line 2: '12 m'"),
        (["", "NA"], "no row with a value in c$"),
        (["clay", "clay"], "1 levels"),
        ([f"site{k}" for k in range(2000)], "2000 levels"),
    ],
)
def test_unusable_covariates(read, cells, message):
    with pytest.raises(ValueError, match=message):
        read("x,y,z,c\n" + "".join(f"1,2,3,{cell}\n" for cell in cells), ["c"])


def test_levels_that_differ_in_case_warn(read):
    with pytest.warns(ABlinkWarning, match="Clay, clay"):
        assert read(CLEAN + "1,1,1,Clay\n", ["soil"]).X_names == ["soil=clay", "soil=löss"]


def test_rows_that_begin_with_a_hash(read):
    data = read("id,x,y,z\n#1,1,2,3\n#note,,,\n#N/A,,,\n#2,1,2,4\n")
    assert (data.y.tolist(), data.dropped) == ([3, 4], 1)


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_in_random_dialects(read, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    count, mark, form = pick(4, 30, 1100), pick(".", ","), pick("{!r}", "{:,.2f}", "{:.17e}")
    values = np.round(rng.normal(size=(count, 3)) * 10.0 ** rng.integers(0, 7, 3), 2)
    soils = ["a, b; c", 'é "d"', *rng.choice(["a, b; c", 'é "d"'], count - 2)]
    marks = str.maketrans(".,", mark + ("," if mark == "." else "."))
    rows = [[form.format(v).translate(marks) for v in row] + [s] for row, s in zip(values.tolist(), soils, strict=True)]
    order, text, titles = rng.permutation(4), io.StringIO(), pick(0, 1, 3)
    style = {"delimiter": pick(*",;\t "), "quoting": pick(csv.QUOTE_ALL, csv.QUOTE_MINIMAL)}
    writer = csv.writer(text, lineterminator=pick("\n", "\r\n", "\r"), **style)
    writer.writerows([["Field survey, 2020"]] * titles)
    writer.writerows([row[k] for k in order] for row in [["X", "y", "z", "Soil"], *rows])
    content = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"))

    data = read(pick(bytes, gzip.compress)(content), ["soil"])
    np.testing.assert_array_equal(np.column_stack([data.coords, data.y]), values)
    assert data.X[:, 0].tolist() == [soil == 'é "d"' for soil in soils]
    assert data.lines.tolist() == list(range(titles + 2, titles + 2 + count))
