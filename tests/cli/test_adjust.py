import csv
import json

import pytest

import cofactor as cf
from cofactor.cli import main
from tests.helpers import ROOT

VILLAGE = ROOT / "bench_data" / "village.csv"


def run(capsys, *arguments):
    status = main(["adjust", *map(str, arguments)])
    return status, *capsys.readouterr()


def edited(tmp_path, old, new):
    (path := tmp_path / "net.csv").write_text(VILLAGE.read_text().replace(old, new))
    return path


def test_text_json_and_csv_agree_with_the_library(capsys, tmp_path):
    result = cf.read_network(VILLAGE).adjust()
    x, std = result.coordinates[3, 0], result.coordinate_std[3, 0]
    status, out, err = run(capsys, VILLAGE, "--relative", "--csv", tmp_path)
    assert (status, err) == (0, "")
    assert f"{x:.4f}" in out
    assert "The global test passes" in out
    facts = json.loads(run(capsys, VILLAGE, "--json")[1])
    assert (facts["dof"], facts["omega"], facts["excluded"]) == (16, result.omega, [])
    assert facts["coordinates"].keys() == {"101", "102", "103"}
    assert (facts["coordinates"]["101"]["x"], facts["std"]["101"]["x"]) == (x, std)
    rows = list(csv.DictReader((tmp_path / "observations.csv").read_text("utf-8-sig").splitlines()))
    residuals = [item["residual"] for item in facts["observations"]]
    assert [float(row["residual"]) for row in rows] == residuals == result.residuals.tolist()


def test_exit_status_and_exclusion(capsys, tmp_path):
    assert run(capsys, tmp_path / "none.csv")[0] == 2
    assert run(capsys, edited(tmp_path, "103,,,,no", "103,,,,no\nidle,,,,no"))[0] == 1
    typo = edited(tmp_path, "230.184", "330.184")
    status, out, err = run(capsys, typo)
    assert (status, out) == (2, "")
    assert "(line 17) misses" in err
    status, out, err = run(capsys, typo, "--exclude", "--json")
    assert [(e["line"], e["cause"]) for e in json.loads(out)["excluded"]] == [(17, "gross")]
    assert "warning" in err


def test_snooping_scaling_and_freeing(capsys, tmp_path):
    blunder = edited(tmp_path, "230.184", "230.234")
    assert "SUSPECT" in run(capsys, blunder)[1]
    facts = json.loads(run(capsys, blunder, "--snoop", "--scaling", "apriori", "--json")[1])
    assert [item["line"] for item in facts["excluded"]] == [17]
    assert facts["std"] == facts["std_apriori"]
    assert json.loads(run(capsys, VILLAGE, "--free", "--json")[1])["defect"] == 4


def test_a_plan(capsys, tmp_path):
    (path := tmp_path / "plan.csv").write_text(
        "point,E,N,fixed\nA,0,0,yes\nB,100,100,yes\nP,100,0,no\n"
        "from,to,distance,sigma\nP,A,?,3 mm\nP,B,?,4 mm\n"
    )
    facts = json.loads(run(capsys, path, "--plan", "--json")[1])
    assert facts["std"]["P"] == pytest.approx({"x": 0.003, "y": 0.004})
    assert "This is a plan" in run(capsys, path, "--plan")[1]


def test_an_input_is_not_written_over(capsys, tmp_path):
    (path := tmp_path / "points.csv").write_text(VILLAGE.read_text())
    assert run(capsys, path, "--csv", tmp_path)[0] == 2
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == VILLAGE.read_text()


def test_other_estimators(capsys, tmp_path):
    net, blunder = cf.read_network(VILLAGE), edited(tmp_path, "230.184", "230.234")
    bounds = json.loads(run(capsys, VILLAGE, "--bounds", 3, "--json")[1])
    assert bounds["upper"]["101"]["x"] == net.bounds(3).upper[3, 0]
    status, _, err = run(capsys, blunder, "--bounds", 3)
    assert (status, "(line 17), which is too large" in err) == (1, True)
    assert (
        json.loads(run(capsys, VILLAGE, "--norm", "l1", "--json")[1])["norm"]
        == net.minimise("l1").norm
    )
    robust = json.loads(run(capsys, blunder, "--robust", "--json")[1])["observations"]
    assert [(o["line"], o["weight"]) for o in robust if o["outlier"]] == [(17, 0)]
    found = json.loads(run(capsys, VILLAGE, "--components", "--json")[1])["components"]
    assert found["height_difference"]["redundancy"] == pytest.approx(3)
    assert run(capsys, VILLAGE, "--bounds", 3, "--robust")[0] == 2
    for flags in ["--bounds", 3], ["--norm", "minimax"], ["--estimator", "huber"], ["--components"]:
        assert "650305.22" in run(capsys, VILLAGE, *flags)[1]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("point,E,N,H", "point,N,E,H", "seem to be swapped"),
        ("650120.412", "650125.412", "position of point 'church' (line 8) is 5.0"),
        ("[gon]", "[deg]", "check the units"),
    ],
)
def test_one_cause_of_many_gross_misses_is_named_and_not_excluded(
    old, new, cause, capsys, tmp_path
):
    status, _, err = run(capsys, edited(tmp_path, old, new), "--exclude")
    assert (status, cause in err) == (2, True), err


def test_closures_alone_name_the_loop_of_a_blunder_that_stops_the_adjustment(capsys, tmp_path):
    blunder = edited(tmp_path, "230.184", "330.184")
    assert run(capsys, blunder)[0] == 2
    status, out, _ = run(capsys, blunder, "--closures", "--json")
    worst = json.loads(out)["closures"][0]
    assert (status, worst["kind"], worst["exceeded"]) == (0, "traverse", True)
    assert worst["misclosure"] > 1000 * worst["allowed"]
    assert "SUSPECT" in run(capsys, blunder, "--closures")[1]
    assert run(capsys, blunder, "--closures", "--snoop")[0] == 2


def test_the_report_has_closures_unless_it_is_a_plan(capsys):
    assert "No closure is suspect (of 8 " in run(capsys, VILLAGE)[1]
    assert "closure" not in run(capsys, VILLAGE, "--plan")[1].lower()
    free = json.loads(run(capsys, VILLAGE, "--closures", "--free", "--json")[1])["closures"]
    assert all(row["points"][0] == row["points"][-1] for row in free)
    assert 0 < len(free) < 8


TWO_FACES = """sigma direction,3"
sigma distance,2 mm

from,to,face,direction,distance
A,B,1,0-00-05,100.000
A,B,2,179-59-55,100.000
A,C,1,90-00-07,50.001
A,C,2,269-59-53,49.999
"""


def test_the_collimation_is_reported_and_a_list_of_control_is_an_input(capsys, tmp_path):
    (book := tmp_path / "book.csv").write_text(TWO_FACES)
    (control := tmp_path / "control.csv").write_text("P,N,E\nA,0,0\nB,100,0\n")
    arguments = book, "--control-points", control
    errors = json.loads(run(capsys, *arguments, "--json")[1])["instrument_errors"]
    assert {error["station"] for error in errors} == {None, "A"}
    assert [error["value"] for error in errors] == pytest.approx([6 / 206264.806] * 2)
    assert "The collimation error, 6.00 ± " in run(capsys, *arguments)[1]
    assert run(capsys, *arguments, "--report", control)[0] == 2
    assert control.read_text().startswith("P,N,E")


def test_an_undeclared_name_is_told_how_to_become_a_new_point(capsys, tmp_path):
    book = edited(tmp_path, "103,,,,no\n", "")
    assert "add a row such as `103,,,no`" in run(capsys, book)[2]
    assert run(capsys, book, "--new-points")[0] == 0
