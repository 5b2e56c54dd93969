//! The study's results as JSON and as text. Each verdict is worked out from them.

use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};

use super::{
    audience::PeerScenario,
    plan::{PeerResults, PeerSeries, asking_name, mode_name},
};
use crate::stats::{table, titled_table};

/// The audience that the server's load is scaled up to.
const MANY_LINES: f64 = 100_000.0;

/// The mean in microseconds, without the slowest hundredth: those were interrupted.
fn mean_time(times: &[Duration]) -> Option<f64> {
    let mut times = times.to_vec();
    times.sort_unstable();
    times.truncate(times.len() - times.len() / 100);
    let total: Duration = times.iter().sum();
    (!times.is_empty()).then(|| 1e6 * total.as_secs_f64() / times.len() as f64)
}

/// What a scenario costs the server and a peer. Rates are in bits a second.
#[derive(Serialize)]
struct PeerCosts {
    server_repair_rate: f64,
    server_control_rate: f64,
    peer_upload_rate: f64,
    peer_repair_rate: f64,
    highest_peer_upload_rate: f64,
    server_microseconds_per_request: Option<f64>,
    server_microseconds_per_keep_alive: Option<f64>,
    server_cores_for_100000_lines: f64,
    server_datagrams_per_second_for_100000_lines: f64,
}

fn costs(results: &PeerResults, scenario: &PeerScenario) -> PeerCosts {
    let outcome = results.of(scenario);
    let viewers = scenario.viewers as f64;
    let scale = MANY_LINES / viewers / f64::from(results.seconds);
    let busy = |times: &[Duration]| mean_time(times).unwrap_or(0.0) * times.len() as f64 / 1e6;
    let datagrams = (outcome.query_times.len() + outcome.call_times.len()) as u64
        + outcome.server_datagrams_out;
    PeerCosts {
        server_repair_rate: results.rate(outcome.server_repair_bytes),
        server_control_rate: results.rate(outcome.server_control_bytes),
        peer_upload_rate: results.rate(outcome.peer_repair_bytes + outcome.peer_control_bytes)
            / viewers,
        peer_repair_rate: results.rate(outcome.peer_repair_bytes) / viewers,
        highest_peer_upload_rate: results.rate(outcome.most_from_one_peer),
        server_microseconds_per_request: mean_time(&outcome.query_times),
        server_microseconds_per_keep_alive: mean_time(&outcome.call_times),
        server_cores_for_100000_lines: scale
            * (busy(&outcome.query_times) + busy(&outcome.call_times)),
        server_datagrams_per_second_for_100000_lines: scale * datagrams as f64,
    }
}

/// One of the paper's claims, and whether these results bear it out.
#[derive(Serialize)]
struct PaperClaim {
    claim: &'static str,
    agrees: bool,
    here: String,
}

fn percent(share: Option<f64>) -> String {
    share.map_or("not measured".into(), |share| format!("{:.1}%", 100.0 * share))
}

/// The share of bursts that failed in all of these scenarios together.
fn pooled<'a>(results: &PeerResults, scenarios: impl IntoIterator<Item = &'a PeerScenario>) -> f64 {
    let outcomes: Vec<_> = scenarios.into_iter().map(|scenario| results.of(scenario)).collect();
    let failed: u64 = outcomes.iter().map(|outcome| outcome.failed_bursts).sum();
    failed as f64 / outcomes.iter().map(|outcome| outcome.bursts).sum::<u64>().max(1) as f64
}

fn claims(results: &PeerResults) -> Vec<PaperClaim> {
    let claim = |claim, agrees, here| PaperClaim { claim, agrees, here };
    let repairs = |series: &PeerSeries| -> Vec<f64> {
        series.iter().map(|own| results.rate(results.of(own).server_repair_bytes) / 1e6).collect()
    };
    let [sar, _, distributed] = [0, 1, 2].map(|mode| repairs(&results.audience[mode]));
    let last = sar.len() - 1;
    let middle = last / 2;
    let audience = |index: usize| results.audience[0][index].viewers;
    let per_viewer = |index: usize| 1e3 * sar[index] / audience(index) as f64;
    let peak = (0..=last).max_by(|&a, &b| distributed[a].total_cmp(&distributed[b])).unwrap_or(0);
    let failures = |figure: &[PeerSeries], is_meant: &dyn Fn(&PeerScenario) -> bool| {
        pooled(results, figure.iter().flatten().filter(|own| is_meant(own)))
    };
    let [narrow_up, wide_up] =
        [1.0, 3.0].map(|m| failures(&results.uplink, &|own| own.uplink == m));
    let [narrow_down, wide_down] = [1.0, 3.0]
        .map(|m| failures(&results.downlink, &|own| own.downlink == m && own.redundancy > 1.0));
    let [one, two, three, coded] =
        [0, 1, 2, 3].map(|way| pooled(results, results.redundancy.iter().map(|own| &own[way])));
    let show = |share| percent(Some(share));
    vec![
        claim(
            "SAR's rate grows in step with the audience",
            (0.75..1.33).contains(&(per_viewer(last) / per_viewer(middle))),
            format!(
                "{:.1} kbit/s a viewer at {}, and {:.1} at {}",
                per_viewer(middle),
                audience(middle),
                per_viewer(last),
                audience(last)
            ),
        ),
        claim(
            "With peers, the server's repairs reach a peak and then fall",
            peak < last,
            format!(
                "the most in PAR-DT is {:.2} Mbit/s, at {} viewers",
                distributed[peak],
                audience(peak)
            ),
        ),
        claim(
            "An uplink as wide as the downlink for repairs is enough",
            wide_up >= 0.8 * narrow_up,
            format!(
                "{} of bursts fail, and {} with three times that",
                show(narrow_up),
                show(wide_up)
            ),
        ),
        claim(
            "Uncoded redundancy needs a wider downlink",
            wide_down < 0.8 * narrow_down,
            format!("{} fail at m_PD = 1, and {} at 3", show(narrow_down), show(wide_down)),
        ),
        claim(
            "Uncoded L = 2 does better than L = 1",
            two < one,
            format!("{} against {}", show(two), show(one)),
        ),
        claim(
            "Uncoded L = 3 does no better than L = 2",
            three >= two,
            format!("{} against {}", show(three), show(two)),
        ),
        claim(
            "Coded L = 1.5 does better than any uncoded L",
            coded < one.min(two).min(three),
            format!("{} against {} at best", show(coded), show(one.min(two).min(three))),
        ),
    ]
}

fn scenario_json(results: &PeerResults, scenario: &PeerScenario) -> Value {
    let outcome = results.of(scenario);
    json!({
        "scheme": mode_name(scenario.mode),
        "peers": scenario.viewers,
        "redundancy": scenario.redundancy,
        "coded": scenario.is_coded,
        "fallback": scenario.falls_back,
        "departures": scenario.has_departures,
        "uplink": scenario.uplink,
        "downlink": scenario.downlink,
        "server_rate_limit": scenario.server_rate,
        "packets": outcome.packets,
        "dropped": outcome.dropped,
        "left_lost": outcome.left_lost,
        "residual_loss": outcome.residual_loss(),
        "bursts": outcome.bursts,
        "failed_bursts": outcome.failed_bursts,
        "failure_rate": outcome.failure_rate(),
        "queries_to_peers": outcome.peer_queries,
        "queries_to_departed_peers": outcome.to_departed,
        "costs": costs(results, scenario),
    })
}

pub fn to_json(results: &PeerResults) -> Value {
    let rows = |figure: &[PeerSeries]| -> Vec<Value> {
        figure.iter().flatten().map(|scenario| scenario_json(results, scenario)).collect()
    };
    json!({
        "seconds": results.seconds,
        "figure_6": rows(&results.audience),
        "figure_7": rows(&results.uplink),
        "figure_8": rows(&results.downlink),
        "figure_9": rows(&results.server_rate),
        "wide_lines": rows(std::slice::from_ref(&results.defaults)),
        "redundancy": rows(&results.redundancy),
        "claims": claims(results),
    })
}

/// A table with a row for each series, and a column for each of its points.
fn figure_table(
    figure: &[PeerSeries],
    (corner, title): (&str, fn(&PeerScenario) -> String),
    name: impl Fn(&PeerScenario) -> String,
    cell: impl Fn(&PeerScenario) -> String,
) -> String {
    let mut rows =
        vec![[corner.to_owned()].into_iter().chain(figure[0].iter().map(title)).collect()];
    rows.extend(
        figure.iter().map(|own| [name(&own[0])].into_iter().chain(own.iter().map(&cell)).collect()),
    );
    table(&rows)
}

/// The server's load and the loss, with the largest audience. The first scenario is SAR's.
fn largest_audience(results: &PeerResults, scenarios: &[PeerScenario]) -> String {
    let sar = results.of(&scenarios[0]).server_repair_bytes;
    let rows = scenarios.iter().map(|scenario| {
        let outcome = results.of(scenario);
        [
            mode_name(scenario.mode).to_owned(),
            format!("{:.2}", results.rate(outcome.server_repair_bytes) / 1e6),
            format!("{:.2}", results.rate(outcome.server_control_bytes) / 1e6),
            percent((sar > 0).then(|| outcome.server_bytes() as f64 / sar as f64)),
            format!("{} of {}", outcome.left_lost, outcome.dropped),
        ]
    });
    titled_table(
        "scheme|repairs, Mbit/s|control, Mbit/s|both, of SAR's repairs|packets left lost",
        rows,
    )
}

fn cost_table(results: &PeerResults) -> String {
    let time = |time: Option<f64>| time.map_or("not measured".into(), |time| format!("{time:.1}"));
    let rows = results.defaults.iter().map(|scenario| {
        let costs = costs(results, scenario);
        [
            mode_name(scenario.mode).to_owned(),
            format!("{:.0}", costs.peer_upload_rate / 1e3),
            format!("{:.0}", costs.highest_peer_upload_rate / 1e3),
            time(costs.server_microseconds_per_request),
            time(costs.server_microseconds_per_keep_alive),
            format!("{:.2}", costs.server_cores_for_100000_lines),
            format!("{:.0}", costs.server_datagrams_per_second_for_100000_lines),
        ]
    });
    titled_table(
        "scheme|upload, kbit/s|highest|µs a request|µs a keep-alive|100,000 lines: cores|datagrams/s",
        rows,
    )
}

pub fn to_text(results: &PeerResults) -> String {
    let scheme = |own: &PeerScenario| mode_name(own.mode).to_owned();
    let way = |own: &PeerScenario| format!("{}, {}", mode_name(own.mode), asking_name(own));
    let failures = |own: &PeerScenario| percent(results.of(own).failure_rate());
    let server =
        |own: &PeerScenario| format!("{:.2}", results.rate(results.of(own).server_bytes()) / 1e6);
    let largest: PeerSeries =
        results.audience.iter().filter_map(|own| own.last().copied()).collect();
    let closer = results.redundancy.iter().flatten().map(|own| results.of(own));
    let (departed, asked) =
        closer.fold((0, 0), |sum, own| (sum.0 + own.to_departed, sum.1 + own.peer_queries));
    let verdict = |own: PaperClaim| {
        format!(
            "{}: {}. Here, {}.\n",
            if own.agrees { "agrees " } else { "differs" },
            own.claim,
            own.here
        )
    };
    [
        format!(
            "The paper's Table 1, for {} s each: 200 programmes by Zipf's law at 5 Mbit/s, bursts of 8 ms every 2 s,\n\
             0.5 s for a repair, and lines that give repairs 500 kbit/s. The code is (22,23).\n",
            results.seconds
        ),
        "Figure 6: what the server sends, in Mbit/s, with L = 1.\n".into(),
        figure_table(&results.audience, ("viewers", |own| own.viewers.to_string()), scheme, server),
        format!("At {} viewers:\n", largest[0].viewers),
        largest_audience(results, &largest),
        "The same with coded L = 1.5, which is the default, on lines that give repairs 1.5 Mbit/s:\n".into(),
        largest_audience(results, &results.defaults),
        "What that costs a viewer and the server. The server's time is the stage's, without system calls.\n".into(),
        cost_table(results),
        format!(
            "Figures 7 to 9: bursts that are not wholly repaired, among {} viewers. A tenth of the listed peers\n\
             have departed, and there is one query for each block, with no fallback.\n",
            results.uplink[0][0].viewers
        ),
        figure_table(&results.uplink, ("Figure 7: uplink m_PU", |own| own.uplink.to_string()), way, failures),
        figure_table(&results.downlink, ("Figure 8: downlink m_PD", |own| own.downlink.to_string()), way, failures),
        figure_table(
            &results.server_rate,
            ("Figure 9: server, Mbit/s", |own| (own.server_rate.unwrap_or(0.0) / 1e6).to_string()),
            way,
            failures,
        ),
        format!(
            "The same among {} viewers, with no limit on the server. Of the queries, {} went to a departed peer.\n",
            results.redundancy[0][0].viewers,
            percent((asked > 0).then(|| departed as f64 / asked as f64))
        ),
        figure_table(&results.redundancy, ("scheme", asking_name), scheme, failures),
        "Against the paper:\n".into(),
        claims(results).into_iter().map(verdict).collect(),
    ]
    .join("\n")
}
