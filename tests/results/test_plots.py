import itertools

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure

import jthp
from jthp.blocks.context import Context
from jthp.blocks.scoring.metrics import beside_modulo
from jthp.kinds import cell, churn, link, network, ofdm
from jthp.results import dataset
from jthp.results.plots import labels, legend, style
from jthp.study import Study
from jthp_kernels import constellations
from jthp_kernels.precoders import thp
from tests.results.made_up import entries, legend_of, results
from tests.studies import small

SNR = np.arange(0, 21, 2)
FALLING = 0.4 * np.exp(-(10 ** (SNR / 10)) / 10)


def several(count, **more):
    values = FALLING ** np.linspace(1, 2, count)[:, None]
    return results(values, scheme=map(str, range(count)), snr_db=SNR, **more)


def swept(**more):
    values = FALLING / np.array([[1, 2, 4], [3, 6, 9]])[..., None]
    return results(values, scheme="ab", channel__users=[4, 8, 32], snr_db=SNR, **more)


def lines(axes):
    return [line for line in axes.lines if line.get_linestyle() != "None"]


def test_labels_are_words_and_swept_values_are_the_ticks():
    assert entries(jthp.plot(swept())) == ["a", "b", "4 users", "8 users", "32 users"]
    axes = jthp.plot(swept(), x="channel.users").axes[0]
    assert axes.get_xlabel() == "Number of users"
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["4", "8", "32"]
    odd = results(
        np.ones((1, 2, 2)),
        scheme="a",
        schemes__a__my_gap_db=[1, 2],
        channel=["{rho = 1}", "{rho = 0.5}"],
    )
    figure = jthp.plot(odd)
    assert (figure.axes[0].get_xlabel(), entries(figure)) == ("My gap (dB)", ["ρ = 1", "ρ = 0.5"])


def test_names_take_mathematics_and_a_stray_dollar_stays_text(tmp_path):
    names = {"0": r"$\mu = 0.9$", "1": "$5 or $6", "2": r"$\broken{$", "snr_db": "$P/N_0$"}
    figure = jthp.plot(several(3), tmp_path / "a.pdf", names=names)
    assert entries(figure) == [r"$\mu = 0.9$", r"\$5 or \$6", r"\$\broken{\$"]
    assert figure.axes[0].get_xlabel() == "$P/N_0$"
    with pytest.warns(UserWarning, match="font lacks 预"):
        jthp.plot(several(1), tmp_path / "a.png", names={"0": "预"})


def test_the_scenario_s_table_sets_the_figure_and_arguments_override_it():
    table = '[plot]\nsize = "two-column"\npanel = "channel.users"\n'
    table += "bands = false\ny_limits = [1e-3, 0.5]"
    figure = jthp.plot(swept(scenario=table))
    assert [axes.get_title() for axes in figure.axes] == ["4 users", "8 users", "32 users"]
    assert (figure.get_figwidth(), figure.axes[0].get_ylim()) == (7.16, (1e-3, 0.5))
    assert not figure.axes[0].collections
    figure = jthp.plot(
        swept(scenario=table), colour="channel.users", size=(4, 3), at={"scheme": "a"}
    )
    assert (len(figure.axes), *figure.get_size_inches()) == (1, 4, 3)
    assert entries(figure) == ["4 users", "8 users", "32 users"]


def test_the_user_s_rcparams_win():
    own = {"figure.figsize": (5, 2), "font.size": 13, "axes.prop_cycle": mpl.cycler(color="rg")}
    with mpl.rc_context(own | {"lines.linewidth": 3}):
        figure = jthp.plot(several(2))
    axes = figure.axes[0]
    assert list(figure.get_size_inches()) == [5, 2]
    assert axes.xaxis.label.get_size() == axes.get_xticklabels()[0].get_size() == 13
    assert [(line.get_color(), line.get_linewidth()) for line in lines(axes)] == [
        ("r", 3),
        ("g", 3),
    ]
    assert jthp.plot(several(2)).get_figwidth() == 3.5


def test_an_error_axis_ends_where_the_curves_are_useful():
    low, high = (
        jthp.plot(results([[1, 1e-3, 1e-32], [1, 0.1, 1e-3]], scheme="ab", snr_db=range(3)))
        .axes[0]
        .get_ylim()
    )
    assert 1e-8 < low < 1e-7
    assert high == 1


@pytest.mark.parametrize("count", [2, 10])
def test_the_legend_covers_no_data_and_schemes_differ_in_grey(count):
    figure = jthp.plot(several(count))
    figure.draw_without_rendering()
    assert not legend.covers_data(figure.axes[0], legend_of(figure).get_window_extent())
    assert legend.covers_data(figure.axes[0], figure.axes[0].bbox.shrunk(0.5, 1))
    assert len({line.get_marker() for line in lines(figure.axes[0])}) == count


def test_the_legend_goes_where_it_is_asked_to():
    figure = jthp.plot(swept(), legend="upper right", panel=["scheme", "channel.users"])
    assert len(figure.axes) == 6
    figure = jthp.plot(swept(), legend="upper right", panel="channel.users")
    figure.draw_without_rendering()
    corner = legend_of(figure).get_window_extent().transformed(figure.axes[0].transAxes.inverted())
    assert 0.9 < min(corner.p1) <= max(corner.p1) < 1
    assert not jthp.plot(several(2)).legends
    assert jthp.plot(several(2), legend="outside").legends
    assert legend_of(jthp.plot(several(2), legend="off")) is None
    assert legend_of(jthp.plot(several(2), legend="off", ax=Figure().subplots())) is None


@pytest.mark.parametrize("kind", [cell, churn, link, network, ofdm])
def test_each_metric_s_title_fits_on_one_line_of_a_column_s_figure(kind):
    with style.journal():
        titles = [labels.fitted(each.title, 2.17) for each in beside_modulo(kind.METRICS).values()]
    assert [title for title in titles if "\n" in title] == []


def test_the_titles_of_neighbouring_panels_keep_apart():
    axes = {"channel__antennas": [1024, 2048], "channel__csi_error": [0.001, 0.01, 0.1]}
    made = results(FALLING * np.ones((1, 2, 3, 1)), scheme="a", **axes, snr_db=SNR)
    names = {"channel.antennas=1024": "A wide array of independent antennas"}
    figure = jthp.plot(made, panel=["channel.antennas", "channel.csi_error"], names=names)
    figure.draw_without_rendering()
    boxes = [each.title.get_window_extent() for each in figure.axes]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_only_a_study_with_a_modulo_speaks_of_it():
    def title(changes, **own):
        scenario = small("link", {"schemes.thp": None} | changes)
        study = Study(Context(scenario, code={("schemes", k): v for k, v in own.items()}))
        return dataset._metrics(study.plans)["sum_rate"].title

    assert "modulo" not in title({"schemes.it.type": "zf"})
    assert "modulo" in title({"schemes.it.type": "zf", "sweep.schemes.it.type": ["vp", "zf"]})
    own = {"schemes.it.type": "custom"}
    assert "modulo" not in title(own, it=lambda h, _: h.conj().T)
    assert "modulo" in title(own, it=lambda h, _: thp.design(h, constellations.get("16qam")))


def test_hollow_points_are_explained_and_coinciding_curves_stay_visible():
    twins = results([FALLING, FALLING], scheme="ab", snr_db=SNR)
    assert entries(jthp.plot(twins)) == ["a", "b"]
    twins["ber_status"][0, -1] = "unreliable"
    figure = jthp.plot(twins)
    assert entries(figure)[-1] == "Uncertain value"
    under, over = lines(figure.axes[0])
    assert under.get_markersize() > over.get_markersize()
    assert under.get_linewidth() > over.get_linewidth()


def test_theory_is_tied_to_its_simulation():
    both = several(2, theory=[FALLING / 2, FALLING / 9])
    a, b, *theory = (line.get_color() for line in lines(jthp.plot(both).axes[0]))
    assert theory == [a, b]
    assert entries(jthp.plot(both)) == ["0", "1", "Simulation", "Bound"]
    assert len(lines(jthp.plot(both, theory="off").axes[0])) == 2


def test_against_a_swept_key_only_a_few_useful_snrs_are_drawn():
    data = swept()
    data["ber_status"][..., 7:] = "no-errors"
    figure = jthp.plot(data, x="channel.users")
    assert len(figure.axes) == 1
    assert entries(figure) == ["a", "b", "SNR 0 dB", "SNR 6 dB", "SNR 12 dB"]


def test_runs_on_different_grids_share_one_figure():
    a = several(2, scenario="channel.users = 4")
    b = several(3, scenario="channel.users = 8").isel(snr_db=slice(1, None, 2))
    b = b.assign_coords(snr_db=b["snr_db"] + 0.5)
    figure = jthp.plot([a, b])
    assert entries(figure) == ["0", "1", "2", "4 users", "8 users"]
    drawn = [line.get_ydata() for line in lines(figure.axes[0])]
    for got, run in zip(
        drawn, [*itertools.chain(*zip(a["ber"], b["ber"], strict=False)), b["ber"][2]], strict=True
    ):
        np.testing.assert_array_equal(got, run)
    assert entries(jthp.plot({"old": a, "new": b}))[-2:] == ["old", "new"]
    assert entries(jthp.plot([a, b.assign_coords(scheme=list("xyz"))])) == list("01xyz")


def test_on_the_caller_s_axes_beside_the_caller_s_curve():
    figure = Figure()
    axes = figure.subplots(1, 2)[1]
    axes.plot([-5, 30], [0.3, 0.2], label="mine")
    assert jthp.plot(several(2), ax=axes) is figure
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["mine", "0", "1"]
    assert axes.get_xlim()[0] < -5
    with pytest.raises(jthp.InputError, match="one panel"):
        jthp.plot(swept(), ax=axes, panel="channel.users")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"colour": "users"}, 'did you mean "channel.users"'),
        ({"size": "big"}, "one-column"),
        ({"y_limits": [0, 1]}, "above 0"),
        ({"at": {"snr_db": 3}}, "no value 3"),
        ({"line": "scheme", "panel": "scheme"}, "keep one"),
        ({"panel": ["scheme", 3]}, "name of an axis"),
        ({"legend": "uper left"}, 'did you mean "upper left"'),
        ({"bnads": False}, 'did you mean "bands"'),
    ],
)
def test_bad_settings(settings, words):
    with pytest.raises(jthp.InputError, match=words):
        jthp.plot(swept(), **settings)


def test_a_display_name_in_a_scheme_s_table_is_sent_to_its_place():
    with pytest.raises(jthp.InputError, match=r"belongs in \[plot.names\], as thp ="):
        small("link", {"schemes.thp.name": "THP"})


def test_curves_that_share_only_their_flat_ends_are_not_drawn_as_coinciding():
    snr = np.linspace(-50, 50, 201)
    curves = [0.4 - 0.39 / (1 + np.exp(-2 * (snr - shift))) for shift in (0, 4, 4)]
    axes = jthp.plot(results(curves, scheme="abc", snr_db=snr)).axes[0]
    apart, covered, on_top = (line.get_lw() for line in axes.lines if len(line.get_xdata()) == 201)
    assert apart == on_top < covered


def test_the_ticks_of_narrow_panels_do_not_run_into_each_other():
    values = np.broadcast_to(FALLING, (1, 4, 11)) / np.arange(1, 5)[:, None]
    data = results(values, scheme=["a"], channel__users=range(1, 5), snr_db=SNR + 10)
    figure = jthp.plot(data, panel="channel.users")
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[-1].get_xticklabels()]
    assert len(boxes) > 3
    assert all(a.x1 + 2 < b.x0 for a, b in itertools.pairwise(boxes))


def test_a_target_that_is_not_reached_has_a_mark_at_the_top():
    values = np.stack([FALLING, FALLING + 0.1])[None]
    data = results(values, scheme=["a"], channel__users=[2, 4], snr_db=SNR)
    figure = jthp.plot(jthp.required_snr(data, ber=1e-2))
    assert entries(figure) == ["a", "Not reached"]
    assert figure.axes[0].lines[-1].get_xydata().tolist() == [[4, 0.95]]
