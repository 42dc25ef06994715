"""Cases with a prior: their tables, their files, their warnings, and the other drivers."""

import numpy as np
import pandas as pd
import pytest
from gaussian import Conditioned, matern
from oracles import Dense
from support import COMM, cli, values_at, warns
from without_subgrid import without_subgrid  # noqa: F401

from fracopt import InputError, fit_case, load_result, read_sensors, solve_case, study
from fracopt.mesh.flat import own_cells, own_points

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.uniform(0.3, 0.7, (12, 2))
VALUES = np.exp(RANDOM.standard_normal((12, 3)))
ranks = pytest.mark.ranks


def table(**columns):
    return pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], **columns})


def case(frame=None, sensors=(), **tables):
    frame = table(value=VALUES[:, 0]) if frame is None else frame
    return {
        "mesh": {"shape": "square", "n": 16},
        "equation": {"s": 1.1},
        "boundary": [{"where": "all", "type": "neumann"}],
        "sensors": {"file": frame, "sigma": 0.3, **dict(sensors)},
        "prior": {"range": 0.4, "sd": 1, "trend": ["1"]},
    } | tables


def oracle(result, columns):
    mesh = result.state.function_space.mesh
    points, cells = (np.concatenate(COMM.allgather(own(mesh))) for own in (own_points, own_cells))
    dense = Dense(points[:, :2], cells, dirichlet=None)
    readers = [dense.reader(POINTS[~np.isnan(each)]) for each in columns.T]
    values, level = columns.T[~np.isnan(columns.T)], np.ones((len(points), 1))
    return dense, Conditioned(matern(dense, 1.1, 0.4, 1, 2)[0], readers, values, 0.3, level)


def with_a_gap():
    values = VALUES.copy()
    values[4, 1] = np.nan
    return values


def wide(*names):
    return table(**dict(zip(names, with_a_gap().T, strict=True)))


def long(name):
    rows = wide("2019", "2020", "2021").melt(["x", "y"], var_name=name)
    return rows.dropna().reset_index(drop=True)


@ranks
@pytest.mark.filterwarnings("ignore:.*for (rep2|b|value_2), 1 of its 12 rows lack a value")
@pytest.mark.parametrize(
    ("frame", "keys"),
    [
        (wide("rep1", "rep2", "rep3"), {}),
        (wide("value_1", "value_2", "value_3").assign(depth=2 + POINTS[:, 0]), {}),
        (long("year"), {"replicates": "year"}),
        (wide("a", "b", "c").assign(d=1.5), {"name": ["a", "b", "c"]}),
    ],
)
@pytest.mark.usefixtures("without_subgrid")
def test_replicates_from_a_table(frame, keys):
    probes = {"file": pd.DataFrame({"x": [0.4], "y": [0.55]})}
    result = solve_case(case(frame, keys | {"transform": "log"}, probes=probes))
    dense, exact = oracle(result, np.log(with_a_gap()))
    assert result.summary["log_likelihood"] == pytest.approx(exact.log_likelihood, abs=1e-3)
    assert len({*result.sensors["replicate"]}) == 3
    for number, field in enumerate(result.replicates):
        mean = exact.posterior(number)[0]
        np.testing.assert_allclose(values_at(field, dense.points), mean, atol=1e-4)
        median = np.exp(dense.reader(np.array([[0.4, 0.55]])) @ mean)[0]
        assert result.probes["original_median"][number] == pytest.approx(median, 1e-4)


@ranks
def test_replicates_in_doubt():
    gases = table(NO2=VALUES[:, 0], NO3=VALUES[:, 1])
    with pytest.raises(InputError, match=r"columns NO2, NO3\. Choose one with name"):
        solve_case(case(gases))
    result = solve_case(case(gases, {"name": ["NO2", "NO3"]}))
    assert (result.summary["readings"], result.summary["replicates"]) == (24, ["NO2", "NO3"])
    with pytest.raises(InputError, match='set replicates = "rep"'):
        solve_case(case(long("rep")))
    assert solve_case(case(long("rep"), {"select": {"rep": "*"}})).replicates is None
    mixed = table(**{"a (m)": VALUES[:, 0], "b (kg)": VALUES[:, 1]})
    for keys, cause in (({}, "Choose one"), ({"name": ["a", "b"]}, "different units")):
        with pytest.raises(InputError, match=cause):
            solve_case(case(mixed, keys))
    with pytest.raises(InputError, match="several different ones"):
        solve_case(case(mixed, {"name": ["a", "a"]}))


def test_years_as_columns_with_the_places_in_a_second_table(tmp_path):
    (tmp_path / "a.csv").write_text("id,2019,2020\nA,1.5,2.5\nB,3.5,4.5\n")
    (tmp_path / "b.csv").write_text("id,x,y\nB,0,1\nA,2,3\n")
    sensors = read_sensors(tmp_path / "a.csv", None, ["2019", "2020"], locations=tmp_path / "b.csv")
    assert sensors.values.tolist() == [1.5, 3.5, 2.5, 4.5]
    assert sensors.points[:, 0].tolist() == [2, 0, 2, 0]


@ranks
@pytest.mark.filterwarnings("ignore::fracopt.FracoptWarning")
@pytest.mark.parametrize(
    ("size", "slope", "name"), [(1, 1e5, "sd"), (1e-7, 0, "sd"), (1e7, 0, "mu")]
)
@pytest.mark.usefixtures("without_subgrid")
def test_a_fit_needs_no_start_of_the_right_size(size, slope, name):
    random = np.random.default_rng(1)
    x, y = random.uniform(0.1, 0.9, (2, 40))
    values = np.sin(6 * x) * np.cos(5 * y) + 0.1 * random.standard_normal(40)

    def fitted(size, slope):
        tables = case(pd.DataFrame({"x": x, "y": y, "value": size * values + slope * x}))
        tables["prior"] = {"trend": ["1", "x"], name: 1, "range": 0.4 if name == "sd" else None}
        tables["equation"]["reaction"], tables["sensors"]["sigma"] = 50 * (name == "mu"), None
        tables["parameters"], tables["fit"] = {"sigma": 0}, {name: [1e-25, 1e5]}
        tables["equation"]["source"] = "1000*sigma*y"  # no fit of the noise may change this one
        summary = fit_case(tables | {"exact": {"state": "1000*sigma"}}).summary
        assert summary["errors"]["state_l2"] == pytest.approx(summary["state_l2"])
        return summary

    plain, other = fitted(1, 0), fitted(size, slope)
    assert 0.05 < plain["fit"]["sigma"]["value"] < 0.2
    assert other["log_likelihood"] + 40 * np.log(size) == pytest.approx(
        plain["log_likelihood"], abs=1e-3
    )


@ranks
def test_the_hull_has_a_default_margin():
    result = solve_case(case(mesh={"outline": "sensors", "size": 0.1}, boundary=[]))
    mesh = result.state.function_space.mesh
    lowest = COMM.allreduce(mesh.geometry.x[:, 0].min(initial=1), min)
    assert lowest == pytest.approx(POINTS[:, 0].min() - 2 * 0.4, abs=0.05)


@ranks
def test_the_ranking_leaves_out_the_margin():
    probes = {"file": pd.DataFrame({"x": [1.05, 0.5], "y": [0.5, 0.5]})}
    tables = case(mesh={"outline": "sensors", "size": 0.04, "margin": 0.7}, probes=probes)
    assert solve_case(tables).probes["rank"] == [2, 1]
    tables["prior"]["observe"] = "all"
    assert solve_case(tables).probes["rank"] == [1, 2]


def test_read_sensors_takes_replicates_when_told():
    frame = table(a=VALUES[:, 0], b=VALUES[:, 1], site=[*"abcdefghijkl"])
    with pytest.raises(InputError, match="Choose one"):
        read_sensors(frame, None)
    sensors = read_sensors(frame, None, ["b", "a"], sigma="10%")
    assert sensors.replicates == ["b"] * 12 + ["a"] * 12
    assert sensors.labels == {"site": [*"abcdefghijkl"] * 2}
    np.testing.assert_allclose(sensors.sigma, VALUES[:, 1::-1].T.ravel() / 10)
    assert read_sensors(long("year"), None, replicates="year").replicates[11:13] == ["2019", "2020"]


@ranks
@pytest.mark.parametrize(
    ("tables", "warning"),
    [
        ({"prior": {"range": 0.9, "sd": 1}}, "within half the range"),
        ({"equation": {"s": 1.1, "diffusion": 2.5}}, "and not sd = 1"),
    ],
)
def test_a_distorted_prior_is_told(tables, warning):
    with warns(warning):
        solve_case(case(**tables))


@ranks
@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"control": {"mu": 1, "lower": 0}}, "not Gaussian"),
        ({"equation": {"s": 0.5}}, "no finite variance"),
        ({"equation": {"s": 0.5, "reaction": 30}, "prior": {"mu": 1}}, "no finite variance"),
        ({"boundary": [{"where": "all", "value": 4}]}, "Field 1 of prior.trend is not 0"),
        ({"prior": {"range": 0.4, "sd": 1, "samples": 10**6}}, r"samples = .* needs .* GiB"),
        ({"prior": {"range": 1}}, "range and sd, or else mu"),
        ({"prior": {"mu": 1, "rank": 3}}, "no .probes."),
        ({"fit": {"mu": [1, 2]}}, "needs a .prior. that gives mu"),
    ],
)
def test_cases_that_are_refused(tables, cause):
    with pytest.raises(InputError, match=cause):
        solve_case(case(**tables))


@ranks
@pytest.mark.slow
def test_adapting_and_a_study_concern_the_mean():
    adapted = solve_case(case(adapt={"tolerance": 0.01}))
    finest = solve_case(case(mesh={"shape": "square", "n": 96})).summary
    assert adapted.summary["nodes"] > 17**2
    assert adapted.summary["state_l2"] == pytest.approx(finest["state_l2"], 0.01)
    assert adapted.summary["state_sd_l2"] == pytest.approx(finest["state_sd_l2"], 0.03)
    distances = [row["state_l2"] for row in study(case(), 3)]
    assert distances[2] < distances[0] / 8


@ranks
@pytest.mark.filterwarnings("ignore::fracopt.FracoptWarning")
@pytest.mark.slow
def test_a_fit_gives_what_its_values_do(folder):
    tables = case(fit={"sd": [0.1, 10], "sigma": [0.01, 3]})
    fitted = fit_case(tables, folder).summary
    sd, sigma = (fitted["fit"][name]["value"] for name in ("sd", "sigma"))
    again = solve_case(case(None, {"sigma": sigma}, prior=tables["prior"] | {"sd": sd})).summary
    assert again["log_likelihood"] == pytest.approx(fitted["log_likelihood"], abs=1e-3)
    restarted = solve_case(tables, restart=folder).summary
    assert restarted["log_likelihood"] == pytest.approx(again["log_likelihood"], abs=1e-9)
    changed = tables | {"prior": tables["prior"] | {"sd": 3}}
    assert solve_case(changed, restart=folder).summary["fitted"] == {"sigma": sigma}
    assert solve_case(tables).summary["log_likelihood"] < fitted["log_likelihood"] - 0.1


@pytest.mark.slow
def test_from_a_bare_table_to_a_map(tmp_path):
    table(value=VALUES[:, 0]).to_csv(tmp_path / "soil.csv", index=False)
    (tmp_path / "case.toml").write_text(
        'mesh = { outline = "sensors", size = 0.03, margin = 0.5 }\nequation = { s = 1 }\n'
        'sensors = { file = "soil.csv", sigma = 0.2 }\nprior = { range = 0.3, sd = 1, samples = 2 }'
    )
    run = cli("solve", "case.toml", "-o", "map", cwd=tmp_path)
    assert (run.returncode, run.stderr) == (0, "")
    assert "leave-one-out coverage" in run.stdout
    assert all((tmp_path / f"map/{n}.png").stat().st_size > 9000 for n in ("solution", "residuals"))
    result = load_result(tmp_path / "map")
    assert len(result.samples) == 2 and result.state_sd.x.array.max() < 1.1
