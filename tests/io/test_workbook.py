import datetime

import openpyxl
import pytest
from odf import opendocument, table, text

import cofactor as cf
from cofactor.io.workbook import worksheets


def save_xlsx(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def save_ods(path, **sheets):
    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        sheet = table.Table(name=name)
        for row in rows:
            cells = table.TableRow()
            for value in row or [""]:
                if isinstance(value, float | int):
                    cell = table.TableCell(valuetype="float", value=value)
                else:
                    cell = table.TableCell(valuetype="string") if value else table.TableCell()
                    cell.addElement(text.P(text=value))
                cells.addElement(cell)
            sheet.addElement(cells)
        book.spreadsheet.addElement(sheet)
    book.save(path)
    return path


SAVERS = {"xlsx": save_xlsx, "ods": save_ods}


@pytest.mark.parametrize("suffix", SAVERS)
def test_rows_keep_their_numbers_and_names_their_form(tmp_path, suffix):
    rows = [[], ["", "007", 7, 0.1 + 0.2, "a,\nb"]]
    path = SAVERS[suffix](tmp_path / f"book.{suffix}", one=rows, empty=[], two=[["x"]])
    one, two = worksheets(path)
    assert one.text == ',,,,\n,007,7,0.3,"a, b"\n'
    assert (one.place, two.place) == (f"{path}[one]", f"{path}[two]")


def test_a_formula_without_a_value_is_no_empty_cell(tmp_path):
    path = save_xlsx(tmp_path / "book.xlsx", one=[["A", "#DIV/0!", 1], ["B", 2, 3, "=B2+C2"]])
    assert worksheets(path)[0].text == "A,#N/A,1\nB,2,3,#N/A\n"


def test_a_duration_is_an_angle_and_a_date_is_none(tmp_path):
    row = [datetime.timedelta(hours=263, minutes=59, seconds=26.5), datetime.date(2012, 3, 4)]
    path = save_xlsx(tmp_path / "book.xlsx", one=[row])
    assert worksheets(path)[0].text == "263:59:26.500,2012/03/04\n"


def test_a_hidden_sheet_is_warned_of(tmp_path):
    path = save_xlsx(tmp_path / "book.xlsx", one=[[1]], old=[[2]])
    book = openpyxl.load_workbook(path)
    book["old"].sheet_state = "hidden"
    book.save(path)
    with pytest.warns(cf.CofactorWarning, match="hidden sheet 'old'"):
        assert worksheets(path) == [(str(path), "1\n")]


@pytest.mark.parametrize("suffix", SAVERS)
def test_a_damaged_workbook_gives_only_our_errors(tmp_path, rng, suffix):
    path = SAVERS[suffix](tmp_path / f"book.{suffix}", one=[["A", 1.5]] * 5)
    whole = path.read_bytes()
    refused = 0
    for _ in range(200):
        damaged = bytearray(whole[: rng.choice([len(whole), rng.integers(1, len(whole))])])
        damaged[rng.integers(len(damaged))] = rng.integers(256)
        path.write_bytes(damaged)
        try:
            assert worksheets(path)[0].text == "A,1.5\n" * 5
        except cf.InputError:
            refused += 1
    assert 0 < refused < 200
