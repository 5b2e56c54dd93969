//! `/metrics`, in Prometheus's text format. Users depend on the names and labels, so those may not
//! change.

use std::fmt::{Display, Write};

use super::{BoxStatus, DirectionStatus};
use crate::{
    SECOND,
    frame::FlowKey,
    stats::{Distribution, FlowCounters, Meters, TsQuality},
};

const TIMES: [u64; 13] = [
    10_000,
    30_000,
    100_000,
    300_000,
    1_000_000,
    3_000_000,
    10_000_000,
    30_000_000,
    100_000_000,
    200_000_000,
    500_000_000,
    SECOND,
    3 * SECOND,
];
const BURSTS: [u64; 9] = [1, 2, 3, 5, 10, 20, 50, 100, 1000];

/// The name and the help of the metric for one of a flow's counters.
fn flow_metric(counter: &str) -> (String, String) {
    let name = match counter {
        "blocks" => "blocks".into(),
        "failed_blocks" => "blocks_failed".into(),
        "rejected_repairs" => "repairs_rejected".into(),
        "requests" => "repair_requests".into(),
        "duplicates" => "packets_duplicate".into(),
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
        self.family(
            name,
            help,
            self.directions
                .iter()
                .map(|direction| (format!("mode=\"{}\"", direction.mode), value(direction))),
        );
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
        (bounds, unit): (&[u64], u64),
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
            self.sample(
                &format!("{name}_sum"),
                &mode,
                values.mean() * values.len() as f64 / unit as f64,
            );
            self.sample(&format!("{name}_count"), &mode, values.len());
        }
    }

    fn flows(&mut self) {
        let label = |direction: &DirectionStatus, key: &FlowKey| {
            labels(direction, &key.to_string(), direction.snapshot.name(key))
        };
        let flows: Vec<_> = self
            .directions
            .iter()
            .flat_map(|direction| {
                direction.flows.iter().map(move |(key, recent)| {
                    (label(direction, key), &direction.snapshot, key, recent)
                })
            })
            .collect();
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
        self.family(
            "parity_used_ratio",
            "Missing media over the parity that came, in the last 10 s.",
            used,
        );
        let seen = flows.iter().map(|(labels, .., recent)| {
            (labels.clone(), u8::from(recent.state != super::history::FlowHealth::Silent))
        });
        let unseen = self.directions.iter().flat_map(|direction| {
            direction
                .unseen
                .iter()
                .map(move |(name, flow)| (labels(direction, flow, Some(name)), 0))
        });
        self.family("flow_active", "Whether media has come in the last 3 s.", seen.chain(unseen));

        let details = || {
            flows
                .iter()
                .filter_map(|(labels, snapshot, key, _)| Some((labels, snapshot.details.get(key)?)))
        };
        self.family(
            "block_packets",
            "N, as --adapt has set it.",
            details().filter_map(|(labels, detail)| Some((labels.clone(), detail.n?))),
        );
        self.family(
            "layers_joined",
            "Parity layers that are joined.",
            details().filter_map(|(labels, detail)| Some((labels.clone(), detail.layers?))),
        );
        type QualityField = fn(&TsQuality) -> f64;
        let readings: [(&str, &str, QualityField); 5] = [
            ("ts_sync_losses_total", "TR 101 290, 1.1.", |q| q.sync_losses as f64),
            ("ts_sync_byte_errors_total", "TR 101 290, 1.2.", |q| q.sync_byte_errors as f64),
            ("ts_continuity_errors_total", "TR 101 290, 1.4.", |q| q.continuity_errors as f64),
            (
                "mdi_delay_factor_seconds",
                "The Delay Factor of RFC 4445, in the last second.",
                |q| q.delay_factor_ms / 1e3,
            ),
            ("mdi_media_loss_rate", "The Media Loss Rate of RFC 4445, in the last second.", |q| {
                q.media_loss_rate
            }),
        ];
        for (name, help, reading) in readings {
            let sides = details().flat_map(|(labels, detail)| {
                [("before", detail.before), ("after", detail.after)]
                    .map(|(side, quality)| (labels, side, quality))
            });
            self.family(
                name,
                help,
                sides.filter_map(|(labels, side, quality)| {
                    Some((format!("{labels},repair=\"{side}\""), reading(&quality?)))
                }),
            );
        }
    }
}

pub fn render(view: &BoxStatus) -> String {
    let mut page = MetricsText { text: String::new(), directions: &view.directions };
    let version = format!("version=\"{}\"", env!("CARGO_PKG_VERSION"));
    page.family("build_info", "The release.", [(version, 1)].into_iter());
    page.family(
        "uptime_seconds",
        "Time since the start.",
        [(String::new(), view.uptime / SECOND)].into_iter(),
    );
    page.family(
        "reload_failed",
        "Whether the last reload was refused.",
        [(String::new(), u8::from(view.reload_error.is_some()))].into_iter(),
    );
    page.by_direction(
        "healthy",
        "Whether the ports forward and the workers answer.",
        |direction| u8::from(direction.trouble.is_none()),
    );
    page.by_direction("flows", "Flows in the table.", |direction| direction.snapshot.flows.len());
    page.by_direction("memory_bytes", "Memory that flows hold.", |direction| {
        direction.snapshot.memory
    });
    page.flows();
    page.by_reason("frames_passed_total", "Frames that went through outside any flow.", |meters| {
        meters.passed.named()
    });
    page.by_reason("frames_dropped_total", "Frames that the box dropped.", |meters| {
        meters.dropped.named()
    });
    page.by_reason("events_total", "What has happened to the box.", |meters| meters.events.named());
    page.by_reason("control_total", "What became of datagrams on the repair socket.", |meters| {
        meters.control.named()
    });
    page.histogram(
        "time_in_box_seconds",
        "From a packet's arrival to its departure.",
        (&TIMES, SECOND),
        |meters| &meters.time_in_box,
    );
    page.histogram(
        "repair_delay_seconds",
        "From noticing a loss to having the packet.",
        (&TIMES, SECOND),
        |meters| &meters.repair_delay,
    );
    page.histogram(
        "loss_burst_packets",
        "Media packets that the path lost in a row.",
        (&BURSTS, 1),
        |meters| &meters.loss_burst,
    );
    page.text
}
