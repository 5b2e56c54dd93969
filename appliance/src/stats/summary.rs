//! The summary that a box prints when it ends.

use std::{cmp::Reverse, time::Duration};

use super::{
    Distribution, FlowCounters, FlowDetail, Mode, Snapshot, TsQuality, memory_warning, printable,
    table,
};

/// Flows beyond these are only in the total, and in the report.
const MAX_ROWS: usize = 20;

pub fn summary(snapshot: &Snapshot, mode: Mode) -> String {
    let mut text = flow_table(snapshot, mode);
    if let count @ 1.. = snapshot.flows.keys().filter(|key| !snapshot.is_loss_measured(key)).count()
    {
        text += &format!(
            "flows with neither RTP numbers nor parity, whose loss is not measured: {count}\n"
        );
    }
    let meters = &snapshot.meters;
    text += &reasons("passed untouched", meters.passed.named());
    text += &reasons("dropped", meters.dropped.named());
    text += &reasons("events", meters.events.named());
    text += &reasons("repair socket", meters.control.named());
    text.extend(snapshot.swarm.map(|status| reasons("swarm", status.counters.named())));
    text += &stream_errors(snapshot);
    text.extend(split_warning(snapshot).map(|warning| format!("warning: {warning}\n")));
    text.extend(
        memory_warning(meters.shortage.most_missing()).map(|line| format!("warning: {line}\n")),
    );
    text += &super::slep::slep_notices(snapshot);
    let time = |nanos: u64| format!("{:.1?}", Duration::from_nanos(nanos));
    text += &spread("time in the box", &meters.time_in_box, time);
    text += &spread("repair delay", &meters.repair_delay, time);
    text + &spread("packets lost in a row", &meters.loss_burst, |count| count.to_string())
}

/// A warning, if an encoder has had to split parity packets.
pub fn split_warning(snapshot: &Snapshot) -> Option<String> {
    let mut flows = snapshot.flows.iter().filter(|(_, counters)| counters.split_blocks > 0);
    let (key, _) = flows.next()?;
    let title = snapshot.name(key).map_or_else(|| key.to_string(), printable);
    let others = match flows.count() {
        0 => String::new(),
        count => format!(" and {count} more"),
    };
    Some(format!(
        "the parity of {title}{others} is split to fit the MTU, which at least doubles its packets. \
         A lower -k, smaller media packets or a larger --mtu may avoid that: see `fecwire plan --media`"
    ))
}

fn stream_errors(snapshot: &Snapshot) -> String {
    let sum = |side: fn(&FlowDetail) -> Option<TsQuality>| {
        snapshot.details.values().filter_map(side).map(|q| q.continuity_errors).reduce(|a, b| a + b)
    };
    match (sum(|detail| detail.before), sum(|detail| detail.after)) {
        (None | Some(0), None | Some(0)) | (None, _) => String::new(),
        (Some(errors), None) => format!("continuity errors: {errors}\n"),
        (Some(before), Some(after)) => {
            format!("continuity errors: {before} before repair, {after} after\n")
        }
    }
}

fn flow_table(snapshot: &Snapshot, mode: Mode) -> String {
    if snapshot.flows.is_empty() {
        return "No packet belonged to a selected flow: check --flow.\n".into();
    }
    let always: &[&str] = match mode {
        Mode::Encode => &["received", "parity", "blocks"],
        Mode::Decode => {
            &["received", "repaired", "lost", "late", "duplicates", "parity", "failed_blocks"]
        }
        Mode::Swarm => &["received", "repaired", "lost"],
        Mode::Impair => &["received", "lost"],
    };
    let totals = snapshot.totals();
    let shown = totals.named().filter(|(name, count)| *count > 0 || always.contains(name));
    let shown: Vec<&str> = shown.map(|(name, _)| name).collect();
    let row = |title: String, counters: &FlowCounters| -> Vec<String> {
        let cells = counters.named().filter(|(name, _)| shown.contains(name));
        [title].into_iter().chain(cells.map(|(_, count)| count.to_string())).collect()
    };
    let mut flows: Vec<_> = snapshot.flows.iter().collect();
    flows.sort_by_key(|(_, counters)| Reverse(counters.lost));
    let mut rows = vec![["flow"].iter().chain(&shown).map(|name| name.replace('_', " ")).collect()];
    let title = |key| snapshot.name(key).map_or_else(|| key.to_string(), printable);
    rows.extend(flows.iter().take(MAX_ROWS).map(|&(key, counters)| row(title(key), counters)));
    let count = flows.len() as u64 + snapshot.expired_flows;
    if count > 1 {
        rows.push(row(format!("all {count} flows"), &totals));
    }
    table(&rows)
}

fn reasons(title: &str, counts: impl Iterator<Item = (&'static str, u64)>) -> String {
    let counts = counts.filter(|&(_, count)| count > 0);
    let parts: Vec<String> =
        counts.map(|(name, n)| format!("{n} {}", name.replace('_', " "))).collect();
    if parts.is_empty() { String::new() } else { format!("{title}: {}\n", parts.join(", ")) }
}

fn spread(
    title: &str,
    Distribution(values): &Distribution,
    show: impl Fn(u64) -> String,
) -> String {
    if values.max() == 0 {
        return String::new();
    }
    let at = |quantile| show(values.lowest_equivalent(values.value_at_quantile(quantile)));
    format!("{title}: median {}, 99% {}, most {}\n", at(0.5), at(0.99), at(1.0))
}
