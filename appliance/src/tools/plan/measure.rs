//! `plan --read`: a flow's rate and losses, as `inspect` finds them in a capture.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use log::{info, warn};

use super::model::LossModel;
use crate::{
    flow::FlowSelector,
    tools::inspect::{FlowFinding, survey_file},
};

/// The flow with the most packets. If it was captured at several places, the one that had fewest.
pub fn find(path: &Path, flow: Option<&FlowSelector>) -> Result<FlowFinding> {
    let mut found = survey_file(path)?.findings();
    found.retain(|found| {
        found.is_media()
            && found.packets_per_second > 0.0
            && flow.is_none_or(|flow| flow.selects(&found.key))
    });
    let key = found.iter().max_by_key(|found| found.packets).map(|found| found.key);
    let places = found.into_iter().filter(|found| Some(found.key) == key);
    let found = places.min_by_key(|found| found.packets).context(
        "the capture has no flow of RTP or MPEG-TS to measure: give --rate and --loss instead",
    )?;
    if found.seen_on.is_some() {
        info!("planning for {}", found.title());
    }
    Ok(found)
}

/// The share of its packets that a flow has lost. `None` if that was not measured.
fn loss(found: &FlowFinding) -> Option<f64> {
    if let Some(percent) = found.loss_percent {
        return Some(percent / 100.0);
    }
    // Null packets have no continuity counter, so the others stand for them.
    let quality = found.transport_stream?;
    let received = found.media_bytes / quality.packet_size as u64;
    let counted = received.saturating_sub(quality.null_packets) + quality.lost_packets;
    Some(quality.lost_packets as f64 / counted.max(quality.lost_packets + 1) as f64)
}

/// The packets a second that the sender sent.
pub fn packet_rate(found: &FlowFinding) -> f64 {
    found.packets_per_second / (1.0 - loss(found).unwrap_or(0.0))
}

pub fn losses(found: &FlowFinding) -> Result<LossModel> {
    let flow = &found.flow;
    let loss = loss(found)
        .with_context(|| format!("the loss of {flow} cannot be measured: add --loss or --burst"))?;
    ensure!(
        loss > 0.0,
        "{flow} lost nothing in this capture: capture a bad stretch, or add --loss or --burst"
    );
    let Some(lost) = found.lost else {
        warn!(
            "{flow} has no sequence numbers, so its loss is taken from continuity counters. Those \
             read low for bursts of over two packets: if the path has such, add --burst"
        );
        return Ok(LossModel::Uniform(loss));
    };
    // Independent losses also come in runs. The losses count as bursts only if the runs are longer
    // than chance can explain.
    let lost = lost as f64;
    let sent = lost / loss;
    let runs = found.bursts.values().sum::<u64>() as f64;
    let longest = found.bursts.keys().max().map_or(0.0, |&length| length as f64);
    let is_uniform = lost - runs <= lost * loss + 3.0 * (lost * loss).sqrt() + 1.0
        && runs * loss.powf(longest - 1.0) > 1e-3;
    let bursts = found.bursts.iter().map(|(&length, &count)| (length as f64, count as f64 / sent));
    Ok(if is_uniform { LossModel::Uniform(loss) } else { LossModel::Bursts(bursts.collect()) })
}
