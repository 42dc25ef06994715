"""The manual's examples run, and it lists every key and public name."""

import inspect
import math
import re
import runpy
import tomllib

import pytest
from support import ROOT

import fracopt
from fracopt.base.conflicts import CONFLICTS
from fracopt.case.tables.schema import TABLES

KEYS = {name: set(keys) for name, keys in TABLES.items()}
USERS_OWN = {name: set() for name, keys in KEYS.items() if not keys}


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", text(page), re.DOTALL)
    assert found
    return found


@pytest.mark.ranks
@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_python_examples(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["result"].converged


@pytest.mark.ranks
@pytest.mark.slow
def test_the_nonlinear_examples():
    exec("\n".join(blocks("docs/nonlinear.md", "python")), {})  # they hold their own assertions
    spread = fracopt.solve_case(tomllib.loads(blocks("docs/nonlinear.md", "toml")[0]))
    masses = [entry["mass"] for entry in spread.summary["time_history"]]
    assert masses == sorted(masses) and 2 * masses[0] < masses[-1] < 1


@pytest.mark.ranks
def test_the_examples_of_given_matrices_and_derivatives():
    by_hand = [each for each in blocks("docs/derivatives.md", "python") if "adjoint" not in each]
    for examples in (blocks("docs/matrix-power.md", "python"), by_hand):
        exec("\n".join(examples), {})  # they hold their own assertions


def test_the_cases_of_actuators_and_of_bounds_on_the_state():
    picked, capped = (
        fracopt.solve_case(tomllib.loads(blocks(f"docs/{page}.md", "toml")[0]))
        for page in ("actuators", "state-bounds")
    )
    assert list(picked.amplitudes > 0) == [False, True, True]
    assert capped.summary["state_max"] == pytest.approx(0.25)


def test_the_example_case():
    result = fracopt.solve_case(tomllib.loads(blocks("docs/case-file.md", "toml")[0]))
    assert 0 < result.summary["zero_fraction"] < 1


def test_the_walk_from_readings_to_a_source(folder):
    fitting, recovery = (tomllib.loads(each) for each in blocks("docs/measurements.md", "toml"))
    for case in (fitting, recovery):
        case["sensors"]["file"] = ROOT / "demos" / case["sensors"]["file"]
    fitted = fracopt.fit_case(fitting).summary["fit"]
    for name, used in (("s", recovery["equation"]["s"]), ("k", recovery["equation"]["diffusion"])):
        assert fitted[name]["value"] == pytest.approx(used, abs=0.005)
    assert fracopt.solve_case(recovery).summary["noise_reached"]


@pytest.mark.slow
def test_the_job_from_field_data(caplog, monkeypatch):
    assert blocks("docs/field-job.md", "toml") == [text("demos/tracer/tracer.toml")]
    monkeypatch.chdir(ROOT)
    with caplog.at_level("INFO", "fracopt"), pytest.warns(fracopt.FracoptWarning) as warned:
        result = fracopt.fit_case("demos/tracer/tracer.toml")
    shown = blocks("docs/field-job.md", "text")[0]
    assert caplog.messages[0] in shown and all(str(each.message) in shown for each in warned)
    for name, truth in (("s", 0.75), ("k", 120)):
        value, noise, mesh, *_ = result.summary["fit"][name].values()
        assert abs(value - truth) <= noise + mesh
        assert float(re.search(rf"{name} = (\S+)", shown)[1]) == pytest.approx(value, abs=noise)
    assert len(result.probes["model"]) == 8 * 46


@pytest.mark.slow
def test_the_map_with_error_bars():
    assert blocks("docs/uncertainty.md", "toml") == [text("demos/soil/soil.toml")]
    summary = fracopt.fit_case(ROOT / "demos/soil/soil.toml").summary
    shown = blocks("docs/uncertainty.md", "text")[0]
    # Matérn's own kernel has its maximum of −40.453 at these values.
    for name, best in {"s": 1.157, "range": 261.9, "sd": 0.6725, "sigma": 0.0996}.items():
        value, error, *_ = summary["fit"][name].values()
        assert value == pytest.approx(best, abs=error / 4)
        assert float(re.search(rf" {name} = (\S+)", shown)[1]) == pytest.approx(
            value, abs=error / 4
        )
    assert summary["log_likelihood"] == pytest.approx(-40.453, abs=0.1)


@pytest.mark.slow
def test_the_cases_of_degrees_and_walls():
    adapted, plate = (
        fracopt.solve_case(tomllib.loads(blocks(f"docs/{page}.md", "toml")[0])).summary
        for page in ("degrees", "walls")
    )
    assert adapted["degree"] == 3
    assert plate["state_max"] == pytest.approx(20 + 6 / 2 + 6 / 4)


def test_the_cases_in_time():
    spreading, slug, steered = (
        fracopt.solve_case(tomllib.loads(each)).summary for each in blocks("docs/time.md", "toml")
    )
    assert spreading["time_history"][-1]["mass"] == pytest.approx(math.pi / 3, rel=1e-4)
    assert 20 < len(slug["time_history"]) < 200
    assert 0 < steered["zero_fraction"] < 1
    assert steered["active_fraction"] > 0


def test_every_key_has_a_meaning_that_names_its_choices():
    for name, keys in TABLES.items():
        for word, key in keys.items():
            assert key.meaning.endswith(".") and key.meaning.isascii(), f"{name}.{word}"
            for option in getattr(key.check, "keywords", {}).get("options", ()):
                assert f"`{option}`" in key.meaning, f"{name}.{word}"


def test_the_guide_has_a_section_for_every_table():
    assert re.findall(r"^### `\[+(\w+)", text("docs/case-file.md"), re.MULTILINE) == list(TABLES)


def test_the_templates_comments_are_the_keys_definitions():
    current = runpy.run_path(ROOT / "docs/site/keys.py")["template"]()
    assert text("fracopt/cli/template.toml") == current, "Run python docs/site/keys.py"


def test_the_template_lists_every_key():
    lines = re.findall(r"^(?:# )?(\[.*|\w+ = .*)", text("fracopt/cli/template.toml"), re.MULTILINE)
    tables = tomllib.loads("\n".join(lines))
    tables["boundary"] = tables["boundary"][0]
    assert {name: set(keys) for name, keys in tables.items()} | USERS_OWN == KEYS
    assert tables.keys() == KEYS.keys()


def test_the_manual_lists_what_cannot_be_combined():
    rows = [f"| {first} | {second} | {why} |" for (first, second), why in CONFLICTS.items()]
    assert "\n".join(rows) in text("docs/limits.md")


def test_every_public_name_is_documented():
    assert not [name for name in fracopt.__all__ if name not in text("docs/python.md")]


@pytest.mark.parametrize("name", fracopt.__all__)
def test_docstrings_describe_every_argument(name):
    thing = getattr(fracopt, name)
    members = [each for word, each in vars(thing).items() if word[0] != "_"]
    for each in [thing, *members]:
        if each is thing or inspect.isfunction(each) or isinstance(each, property):
            assert each.__doc__, each
        if inspect.isfunction(each) or (each is thing and not issubclass(thing, Exception)):
            arguments = {word for word in inspect.signature(each).parameters if word[0] != "_"}
            assert arguments - {"self"} <= set(re.findall(r"^ +(\w+): ", each.__doc__, re.M)), each


@pytest.mark.parametrize(
    ("html", "css", "fault"),
    [
        ('<a id="a" href="#a"></a><a href="https://example.org"></a>', "url('data:,')", None),
        ('<script src="https://example.org/a.js"></script>', "", "outside"),
        ('<link rel="stylesheet" href="//example.org/a.css">', "", "outside"),
        ('<img srcset="a.css 1x, https://example.org/a.png 2x">', "", "outside"),
        ("<style>@import 'https://example.org/a.css';</style>", "", "outside"),
        ("", "@font-face { src: url(https://example.org/a.woff) }", "outside"),
        ('<img src="absent.png">', "", "not in the site"),
        ('<a href="index.html#absent"></a>', "", "anchor"),
    ],
)
def test_the_check_of_the_built_site(html, css, fault, tmp_path):
    (tmp_path / "index.html").write_text(html)
    (tmp_path / "a.css").write_text(css)
    found = runpy.run_path(ROOT / "docs/site/links.py")["faults"](tmp_path)
    assert [fault in each for each in found] == [True] * bool(fault)
