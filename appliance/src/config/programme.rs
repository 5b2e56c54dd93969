//! Flows that a config declares as layers of one programme.

use std::sync::Arc;

use super::{
    Settings,
    flows::ConfiguredFlow,
    keys::{KeyTable, unknown},
    profile::within_latency,
    text::SourceFile,
    values,
};
use crate::{
    flow::Profile,
    layers::{Programme, ProgrammeFlow, Strategy},
    repair::Membership,
    stats::Mode,
};

const MAX_MEMBERS: usize = 16;

fn worth(text: &str) -> Result<f64, String> {
    let worth = text.replace(',', ".").parse().ok().filter(|worth| (1e-12..=1e12).contains(worth));
    worth.ok_or_else(|| "give a number above zero".into())
}

fn member(
    entry: &ConfiguredFlow,
    earlier: &[(Option<Arc<str>>, ProgrammeFlow)],
    source: &SourceFile,
) -> Result<ProgrammeFlow, String> {
    let keys = &entry.keys;
    let selector = &entry.channel.selector;
    let incomplete = || entry.error("a flow of a programme needs `worth`, `rate` and `layers`");
    let (worth, rate) = keys
        .read("worth", source, worth)?
        .zip(keys.read("rate", source, values::rate)?)
        .ok_or_else(incomplete)?;
    let (layers, group) =
        entry.channel.profile.layers.clone().zip(selector.address()).ok_or_else(incomplete)?;
    let mut ancestors = Vec::new();
    for need in keys.list("needs") {
        let names = || earlier.iter().map(|(name, _)| name.as_deref().unwrap_or_default());
        let missing = || {
            source.error_at(
                keys.get("needs").map_or(0, |needs| needs.offset),
                &unknown("earlier flow of the programme named", need, names()),
            )
        };
        let index = names().position(|name| name == need.trim()).ok_or_else(missing)?;
        ancestors.extend(earlier[index].1.ancestors.iter().chain([&index]));
    }
    ancestors.sort_unstable();
    ancestors.dedup();
    let Settings { k, latency, leave_latency, .. } = *entry.settings;
    let layers = within_latency(&layers, latency);
    let membership = Membership::named(group, selector.sender());
    Ok(ProgrammeFlow { membership, worth, rate, ancestors, k, layers, leave_latency })
}

/// Makes one programme of the decoded flows that have its keys.
pub fn join(
    entries: &mut [ConfiguredFlow],
    top: &KeyTable,
    source: &SourceFile,
) -> Result<(), String> {
    let limit = top.read("rate-limit", source, values::rate)?;
    let is_member = |entry: &&mut ConfiguredFlow| {
        entry.mode == Mode::Decode
            && ["worth", "rate", "needs"].iter().any(|&key| entry.keys.has(key))
    };
    let entries: Vec<&mut ConfiguredFlow> = entries.iter_mut().filter(is_member).collect();
    let mut members = Vec::new();
    for entry in &entries {
        if members.len() == MAX_MEMBERS {
            return Err(entry.error(&format!("a programme has at most {MAX_MEMBERS} flows")));
        }
        members.push((entry.channel.name.clone(), member(entry, &members, source)?));
    }
    let Some(first) = entries.first() else { return Ok(()) };
    let limit = limit.ok_or_else(|| {
        first.error("a programme needs a limit at the top, such as rate-limit = \"10M\"")
    })?;
    let programme = Arc::new(Programme::new(
        &members.into_iter().map(|(_, member)| member).collect::<Vec<ProgrammeFlow>>(),
        limit,
    ));
    for (index, entry) in entries.into_iter().enumerate() {
        let strategy = Some(Strategy::Programme(programme.clone(), index));
        entry.channel.profile =
            Arc::new(Profile { strategy, ..Profile::clone(&entry.channel.profile) });
    }
    Ok(())
}
