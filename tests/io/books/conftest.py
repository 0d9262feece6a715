import pytest

import cofactor as cf


@pytest.fixture
def read(tmp_path):
    def read(*texts, control=None, **options):
        paths = [tmp_path / f"book{k or ''}.csv" for k in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, encoding="utf-8")
        if control is not None:
            options["control_points"] = tmp_path / "control.csv"
            options["control_points"].write_text(control)
        return cf.read_network(*paths, **options)

    return read
