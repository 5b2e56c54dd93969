//! `/metrics`, in Prometheus's text format. Users depend on the names and labels, so those may not
//! change.

use std::fmt::{Display, Write};

use super::{BoxStatus, DirectionStatus, history::FlowHealth};
use crate::{
    MICROSECOND, SECOND,
    stats::{Distribution, FlowCounters, Meters, TsQuality},
};

/// The upper bounds of the histograms' buckets, in microseconds and in packets.
const MICROSECONDS: [u64; 13] =
    [10, 30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000, 200_000, 500_000, 1_000_000, 3_000_000];
const BURSTS: [u64; 9] = [1, 2, 3, 5, 10, 20, 50, 100, 1000];

/// The name and the help of the metric for one of a flow's counters.
fn flow_metric(counter: &str) -> (String, String) {
    let name = match counter {
        "blocks" => "blocks".into(),
        "exact_blocks" => "blocks_exact".into(),
        "failed_blocks" => "blocks_failed".into(),
        "split_blocks" => "blocks_split".into(),
        "rejected_repairs" => "repairs_rejected".into(),
        "requests" => "repair_requests".into(),
        "duplicates" => "packets_duplicate".into(),
        "restarts" => "sender_restarts".into(),
        _ => format!("packets_{counter}"),
    };
    (name + "_total", format!("The flow's counter `{counter}`."))
}

fn escape(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

fn labels(direction: &DirectionStatus, flow: &str, name: Option<&str>) -> String {
    format!("mode=\"{}\",flow=\"{flow}\",name=\"{}\"", direction.mode, escape(name.unwrap_or(flow)))
}

struct MetricsText<'a> {
    text: String,
    directions: &'a [DirectionStatus],
}

impl MetricsText<'_> {
    fn family<V: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl Iterator<Item = (String, V)>,
    ) {
        self.heading(name, help, if name.ends_with("_total") { "counter" } else { "gauge" });
        samples.for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    fn heading(&mut self, name: &str, help: &str, kind: &str) {
        writeln!(self.text, "# HELP fecwire_{name} {help}\n# TYPE fecwire_{name} {kind}").ok();
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        let (open, close) = if labels.is_empty() { ("", "") } else { ("{", "}") };
        writeln!(self.text, "fecwire_{name}{open}{labels}{close} {value}").ok();
    }

    fn by_direction<V: Display>(
        &mut self,
        name: &str,
        help: &str,
        value: fn(&DirectionStatus) -> V,
    ) {
        let each = self.directions.iter().map(|one| (format!("mode=\"{}\"", one.mode), value(one)));
        self.family(name, help, each);
    }

    fn by_reason<I: Iterator<Item = (&'static str, u64)>>(
        &mut self,
        name: &str,
        help: &str,
        counts: fn(&Meters) -> I,
    ) {
        let each = |direction: &DirectionStatus| {
            let mode = direction.mode;
            counts(&direction.snapshot.meters)
                .map(move |(reason, count)| (format!("mode=\"{mode}\",reason=\"{reason}\""), count))
        };
        self.family(name, help, self.directions.iter().flat_map(each));
    }

    fn histogram(
        &mut self,
        name: &str,
        help: &str,
        bounds: &[u64],
        unit: u64,
        of: fn(&Meters) -> &Distribution,
    ) {
        self.heading(name, help, "histogram");
        for direction in self.directions {
            let values = of(&direction.snapshot.meters).histogram();
            let mode = format!("mode=\"{}\"", direction.mode);
            let bounded = bounds.iter().map(|&bound| {
                ((bound as f64 / unit as f64).to_string(), values.count_between(0, bound))
            });
            for (bound, count) in bounded.chain([("+Inf".into(), values.len())]) {
                self.sample(&format!("{name}_bucket"), &format!("{mode},le=\"{bound}\""), count);
            }
            let sum = values.mean() * values.len() as f64 / unit as f64;
            self.sample(&format!("{name}_sum"), &mode, sum);
            self.sample(&format!("{name}_count"), &mode, values.len());
        }
    }

    fn flows(&mut self) {
        let mut flows = Vec::new();
        for direction @ DirectionStatus { snapshot, .. } in self.directions {
            for (key, recent) in &direction.flows {
                let labels = labels(direction, &key.to_string(), snapshot.name(key));
                flows.push((labels, snapshot, key, recent));
            }
        }
        for (index, (counter, _)) in FlowCounters::default().named().enumerate() {
            let (name, help) = flow_metric(counter);
            let counts = flows.iter().filter_map(|(labels, snapshot, key, _)| {
                Some((labels.clone(), snapshot.flows[key].named().nth(index)?.1))
            });
            self.family(&name, &help, counts);
        }
        let used = flows
            .iter()
            .filter_map(|(labels, .., recent)| Some((labels.clone(), recent.parity_used?)));
        let help = "Missing media over the parity that came, in the last 10 s.";
        self.family("parity_used_ratio", help, used);
        let outages = flows.iter().map(|(labels, .., recent)| (labels.clone(), recent.outages));
        let help = "Times that media came back after a silence of 1 to 2 s or more.";
        self.family("flow_outages_total", help, outages);
        let seen = flows.iter().map(|(labels, .., recent)| {
            (labels.clone(), u8::from(recent.state != FlowHealth::Silent))
        });
        let unseen = self.directions.iter().flat_map(|direction| {
            let channels = direction.unseen.iter();
            channels.map(move |(name, flow)| (labels(direction, flow, Some(name)), 0))
        });
        self.family("flow_active", "Whether media has come in the last 3 s.", seen.chain(unseen));

        let details = flows
            .iter()
            .filter_map(|(labels, snapshot, key, _)| Some((labels, snapshot.details.get(key)?)));
        let n = details.clone().filter_map(|(labels, detail)| Some((labels.clone(), detail.n?)));
        self.family("block_packets", "N, as --adapt has set it.", n);
        let joined =
            details.clone().filter_map(|(labels, detail)| Some((labels.clone(), detail.layers?)));
        self.family("layers_joined", "Parity layers that are joined.", joined);
        let peers =
            details.clone().filter_map(|(labels, detail)| Some((labels.clone(), detail.peers?)));
        self.family("peers_known", "Peers that are known to watch the flow.", peers);
        let mut qualities = Vec::new();
        for (labels, snapshot, key, recent) in &flows {
            let Some(detail) = snapshot.details.get(key) else { continue };
            for (side, quality) in [("before", detail.before), ("after", detail.after)] {
                let Some(mut quality) = quality else { continue };
                // The last second that was measured is not the last second.
                if recent.state == FlowHealth::Silent {
                    quality.delay_factor_ms = None;
                    quality.media_loss_rate = None;
                }
                qualities.push((format!("{labels},repair=\"{side}\""), quality));
            }
        }
        let mut family = |name, help, field: fn(&TsQuality) -> Option<f64>| {
            let measured =
                qualities.iter().filter_map(|(labels, q)| Some((labels.clone(), field(q)?)));
            self.family(name, help, measured);
        };
        family("ts_sync_losses_total", "TR 101 290, 1.1.", |q| Some(q.sync_losses as f64));
        family("ts_sync_byte_errors_total", "TR 101 290, 1.2.", |q| {
            Some(q.sync_byte_errors as f64)
        });
        family("ts_continuity_errors_total", "TR 101 290, 1.4.", |q| {
            Some(q.continuity_errors as f64)
        });
        family("ts_transport_errors_total", "TR 101 290, 2.1.", |q| {
            Some(q.transport_errors as f64)
        });
        let help = "The Delay Factor of RFC 4445, in the last second.";
        family("mdi_delay_factor_seconds", help, |q| Some(q.delay_factor_ms? / 1e3));
        let help = "The Media Loss Rate of RFC 4445, in the last second.";
        family("mdi_media_loss_rate", help, |q| q.media_loss_rate);
    }
}

pub fn render(view: &BoxStatus) -> String {
    let mut page = MetricsText { text: String::new(), directions: &view.directions };
    let version = format!("version=\"{}\"", env!("CARGO_PKG_VERSION"));
    page.family("build_info", "The release.", [(version, 1)].into_iter());
    let unlabelled = |value: u64| [(String::new(), value)].into_iter();
    page.family("uptime_seconds", "Time since the start.", unlabelled(view.uptime / SECOND));
    let failed = view.reload_error.is_some().into();
    page.family("reload_failed", "Whether the last reload was refused.", unlabelled(failed));
    let help = "Whether the ports forward and the workers answer.";
    page.by_direction("healthy", help, |one| u8::from(one.trouble.is_none()));
    page.by_direction("flows", "Flows in the table.", |one| one.snapshot.flows.len());
    page.by_direction("memory_bytes", "Memory that flows hold.", |one| one.snapshot.memory);
    let help = "About how much more --memory would protect all flows.";
    page.by_direction("memory_missing_bytes", help, |one| one.snapshot.meters.shortage.missing());
    page.flows();
    let nodes = view.directions.iter().filter_map(|direction| direction.snapshot.swarm);
    page.text.extend(nodes.map(|status| super::swarm::metrics(&status)));
    let help = "Frames that went through outside any flow.";
    page.by_reason("frames_passed_total", help, |meters| meters.passed.named());
    let help = "Frames that the box dropped.";
    page.by_reason("frames_dropped_total", help, |meters| meters.dropped.named());
    page.by_reason("events_total", "What has happened to the box.", |meters| meters.events.named());
    let help = "What became of datagrams on the repair socket.";
    page.by_reason("control_total", help, |meters| meters.control.named());
    let times = &MICROSECONDS.map(|bound| bound * MICROSECOND);
    let help = "From a packet's arrival to its departure.";
    page.histogram("time_in_box_seconds", help, times, SECOND, |meters| &meters.time_in_box);
    let help = "From noticing a loss to having the packet.";
    page.histogram("repair_delay_seconds", help, times, SECOND, |meters| &meters.repair_delay);
    let help = "Media packets that the path lost in a row.";
    page.histogram("loss_burst_packets", help, &BURSTS, 1, |meters| &meters.loss_burst);
    page.text
}
