import numpy as np
import pytest

import ppjax as pp
from ppjax.model.catalogue import catalogue_names, catalogue_text
from ppjax.model.writing import model_text

WARMING = catalogue_text("warming")


@pytest.mark.parametrize("name", catalogue_names())
def test_a_saved_model_loads_as_the_same(name, tmp_path):
    model = pp.load_model(name)
    pp.save_model(model, tmp_path / "m.toml")
    again = pp.load_model(tmp_path / "m.toml")
    assert (again._definition, again.values) == (model._definition, model.values)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_windows_encodings_line_ends_and_letter_case(encoding, tmp_path):
    text = WARMING.replace("[time]", "[Time]").replace("\n", "\r\n")
    (tmp_path / "m.toml").write_bytes(text.encode(encoding))
    assert model_text(pp.load_model(tmp_path / "m.toml")) == model_text(pp.load_model("warming"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[parameters]", "[paramters]", "Did you mean 'parameters'"),
        ('kind = "caputo"', 'kind = "capto"', "operator.kind: .*Did you mean 'caputo'"),
        ("step =", "stepp =", "time: .*Did you mean 'step'"),
        ("r = 5.0", "r = nan", "parameters.r: must be a finite"),
        ("r = 5.0", "r = true", "parameters.r: must be a number"),
        ("r = 5.0", "r = [5.0]", "equations.prey: .*a vector of 1, but one number"),
        ("r = 5.0", "r = 5,0", "not valid TOML"),
        ("r = 5.0", "prey = 5.0", "also named in states"),
        ('apex = "infected - m2 * apex"', "", "equations.apex: .*no equation"),
        ("description =", "format = 99\ndescription =", "Upgrade ppjax"),
        ("r = 5.0", "r = " + "[" * 5000 + "]" * 5000, "nested too deeply|not valid TOML"),
        ("r = 5.0", "#" * 1_100_000, "limit of 1,000,000 bytes"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_files_name_the_file_the_key_and_the_cause(old, new, words, tmp_path):
    (tmp_path / "m.toml").write_text(WARMING.replace(old, new))
    with pytest.raises(pp.InputError, match=f"m.toml: .*({words})"):
        pp.load_model(tmp_path / "m.toml")


def test_a_measured_input_is_interpolated_and_never_extrapolated(tmp_path):
    (tmp_path / "rain.csv").write_text("Rainfall\nYear;Rain (m)\n2002;1,5\n2000;0,5\n2001;NA\n")
    (tmp_path / "m.toml").write_text(
        '[states]\ny = 0\n[equations]\ny = "rain"\n[time]\nstart = 2000\nend = 2002\nstep = 0.25\n'
        '[inputs]\nrain = { file = "rain.csv", time = "year", column = "rain" }'
    )
    pp.save_model(pp.load_model(tmp_path / "m.toml"), tmp_path / "elsewhere" / "m.toml")
    model = pp.load_model(tmp_path / "elsewhere" / "m.toml")
    np.testing.assert_allclose(pp.solve(model, every=4).ys[:, 0], [0, 0.75, 2])
    with pytest.raises(pp.InputError, match="measured from 2000 to 2002"):
        pp.solve(model, end=2003)


def test_an_order_that_follows_an_input_varies_as_one_in_time_does():
    def final(order):
        operator, rain = pp.Operator("caputo", order), pp.Input([0, 2], [0, 4])
        model = pp.Model({"n": "-n"}, {"n": 1}, inputs={"rain": rain}, operator=operator)
        return float(pp.solve(model, end=2, step=0.1).ys[-1, 0])

    assert final("0.9 - rain / 10") == pytest.approx(final("0.9 - t / 5"), rel=1e-12)
    with pytest.raises(pp.InputError, match="operator.order: .* is 1.3, out of range"):
        final("0.9 + rain / 10")
