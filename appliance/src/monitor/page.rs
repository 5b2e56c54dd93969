//! The status page. It has no script and no outside asset, and reloads itself.

use std::fmt::Write;

use super::{
    BoxStatus, DirectionStatus,
    history::{FlowHealth, KEPT, RecentStats, Sample, WINDOW, percent},
};
use crate::{
    SECOND,
    frame::FlowKey,
    stats::{Mode, TsQuality, memory_warning},
};

/// The page lists this many flows, the worst first, and only counts the rest.
const MAX_ROWS: usize = 300;

const HEIGHT: f64 = 36.0;

fn escape(text: &str) -> String {
    let text = crate::stats::printable(text);
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn colour(state: FlowHealth) -> &'static str {
    match state {
        FlowHealth::Losing => "bad",
        FlowHealth::Silent | FlowHealth::Unprotected | FlowHealth::Strained => "warn",
        FlowHealth::Repairing | FlowHealth::Clean => "good",
    }
}

/// A bar for each second, on one scale for all flows: logarithmic, from 0.01% to 100%.
fn chart(samples: &[Sample]) -> String {
    let bars = |side: usize| -> String {
        let losses = samples
            .iter()
            .zip(KEPT - samples.len()..)
            .map(|(sample, x)| (sample.losses()[side], 2 * x));
        let height = |loss: f64| (HEIGHT * (1.0 + loss.log10() / 4.0)).max(2.0);
        losses
            .filter(|&(loss, _)| loss > 0.0)
            .map(|(loss, x)| format!("M{x} {HEIGHT}v-{:.0}h2V{HEIGHT}z", height(loss)))
            .collect()
    };
    let [before, after] = [0, 1].map(bars);
    format!(
        "<svg width={} height={HEIGHT} role=img aria-label='loss over time'>\
         <path class=before d='{before}'/><path class=after d='{after}'/></svg>",
        2 * KEPT
    )
}

fn lead(state: FlowHealth, label: &str, name: Option<&str>, flow: &str) -> String {
    let title = name
        .map_or(flow.into(), |name| format!("<bdi>{}</bdi><small>{flow}</small>", escape(name)));
    format!("<tr><td><b class={}>{label}</b><td>{title}", colour(state))
}

fn row(direction: &DirectionStatus, key: &FlowKey, recent: &RecentStats) -> String {
    let detail = direction.snapshot.details.get(key).cloned().unwrap_or_default();
    let label = format!("{:?}", recent.state).to_lowercase();
    let mut row = lead(recent.state, &label, detail.name.as_deref(), &key.to_string());
    let both = |show: fn(TsQuality) -> String| {
        let sides = [detail.before, detail.after].into_iter().flatten();
        Vec::from_iter(sides.map(show)).join(" → ")
    };
    let cells = if direction.mode == Mode::Encode {
        vec![String::new(), percent(recent.overhead)]
    } else {
        let meter = |used: f64| {
            format!(
                "<meter low=.4 high=.7 optimum=0 value={used:.2}></meter><span>{:.0}%</span>",
                100.0 * used
            )
        };
        vec![
            chart(&recent.samples),
            recent.loss_before.map_or("not measured".into(), percent),
            recent.loss_after.map_or("not measured".into(), percent),
            recent.parity_used.map_or("no parity".into(), meter),
        ]
    };
    let stream = [
        both(|q| q.continuity_errors.to_string()),
        both(|q| {
            let figure =
                |value: Option<f64>| value.map_or("–".into(), |value| format!("{value:.0}"));
            format!("{}:{}", figure(q.delay_factor_ms), figure(q.media_loss_rate))
        }),
    ];
    for cell in cells.into_iter().chain([format!("{:.0}", recent.packets_per_second)]).chain(stream)
    {
        row += "<td>";
        row += &cell;
    }
    row
}

fn section(direction: &DirectionStatus) -> String {
    let titles = match direction.mode {
        Mode::Encode => "<th><th>parity added",
        _ => {
            "<th>loss in the last two minutes<br><span class=before>■</span> before repair <span class=after>■</span> after<th>loss<br>before<th>loss<br>after<th>parity used"
        }
    };
    let mut text = format!(
        "<h2>{}</h2><div><table><tr><th>state<th>channel{titles}<th>packets/s<th>continuity<br>errors<th>MDI<br>DF:MLR",
        escape(&direction.description)
    );
    let losing = direction.flows.partition_point(|(_, recent)| recent.state == FlowHealth::Losing);
    let rows = |flows: &[(FlowKey, RecentStats)]| -> Vec<String> {
        flows.iter().take(MAX_ROWS).map(|(key, recent)| row(direction, key, recent)).collect()
    };
    let unseen = direction.unseen.iter().take(MAX_ROWS / 3).map(|(name, flow)| {
        lead(FlowHealth::Silent, "silent", Some(name), flow) + "<td colspan=7>no packet has come"
    });
    let (worst, rest) = direction.flows.split_at(losing);
    let rows = rows(worst).into_iter().chain(unseen).chain(rows(rest));
    let rows: Vec<String> = rows.take(MAX_ROWS).collect();
    text += &(rows.join("\n") + "</table></div>");
    match direction.flows.len() + direction.unseen.len() {
        0 => text += "<p>No packet has belonged to a selected flow.",
        all if all > rows.len() => {
            text +=
                &format!("<p>{} more are in <a href=metrics>the metrics</a>.", all - rows.len());
        }
        _ => {}
    }
    if let Some(warning) = memory_warning(direction.snapshot.meters.shortage.missing()) {
        write!(text, "<p><b class=warn>memory</b> {warning}").ok();
    }
    text.extend(direction.snapshot.swarm.map(|status| format!("<p>Swarm: {}.", status.describe())));
    let dropped = direction.snapshot.meters.dropped.named().filter(|&(_, count)| count > 0);
    let dropped: Vec<String> =
        dropped.map(|(reason, count)| format!("{count} {}", reason.replace('_', " "))).collect();
    if !dropped.is_empty() {
        write!(text, "<p>Dropped by the box: {}.", dropped.join(", ")).ok();
    }
    text
}

/// The page's headline, which names the worst problem, and its colour.
fn headline(view: &BoxStatus) -> (String, &'static str) {
    if let Some(trouble) = view.trouble() {
        return (format!("Not forwarding: {}", escape(trouble)), "bad");
    }
    let mut states = Vec::new();
    for direction in &view.directions {
        states.extend(direction.flows.iter().map(|(_, recent)| recent.state));
        states.extend(direction.unseen.iter().map(|_| FlowHealth::Silent));
    }
    let Some(&worst) = states.iter().min() else { return ("No channels yet".into(), "warn") };
    let all = states.len();
    let words = match worst {
        FlowHealth::Losing => "losing packets",
        FlowHealth::Silent => "silent",
        FlowHealth::Unprotected => "unprotected",
        FlowHealth::Strained => "close to the limit of the parity",
        _ if all == 1 => return ("The channel is whole".into(), "good"),
        _ => return (format!("All {all} channels are whole"), "good"),
    };
    let count = states.iter().filter(|&&state| state == worst).count();
    let plural = if all == 1 { "" } else { "s" };
    let verb = if count == 1 { "is" } else { "are" };
    (format!("{count} of {all} channel{plural} {verb} {words}"), colour(worst))
}

pub fn render(view: &BoxStatus) -> String {
    let (headline, colour) = headline(view);
    let reload = view.reload_error.as_ref().map_or(String::new(), |error| {
        let lines: Vec<String> = error.lines().map(escape).collect();
        format!("<pre><b class=warn>reload refused</b> {}</pre>", lines.join("\n"))
    });
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <meta http-equiv=refresh content=2><link rel=icon href='data:,'><title>fecwire: {headline}</title><style>{}</style>\
         <h1 class={colour}>{headline}</h1>{reload}{}\
         <p>Rates are over the last {WINDOW} s. Bars are logarithmic, from 0.01% to 100%. Arrows lead from before repair to after. \
         fecwire {}, up {}.</html>\n",
        include_str!("page.css"),
        view.directions.iter().map(section).collect::<String>(),
        env!("CARGO_PKG_VERSION"),
        humantime::format_duration(std::time::Duration::from_secs(view.uptime / SECOND)),
    )
}
