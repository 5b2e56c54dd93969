//! Which cores the workers run on.

use std::fs;

use anyhow::{Context, Result, ensure};
use nix::sched::sched_getcpu;

use super::XdpOptions;

/// Reads a list such as `2,3` or `0-3,8`.
pub fn parse_list(text: &str) -> Result<Vec<usize>, String> {
    let mut cores = Vec::new();
    for part in text.trim().split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let number = |text: &str| {
            text.trim().parse::<u16>().ok().filter(|&core| core < 1024).map(usize::from)
        };
        let range = number(first).zip(number(last)).filter(|(first, last)| first <= last);
        let (first, last) = range.ok_or("give core numbers, such as 2,3 or 2-5")?;
        for core in first..=last {
            if cores.contains(&core) {
                return Err(format!("core {core} is given twice"));
            }
            cores.push(core);
        }
    }
    Ok(cores)
}

/// The cores to use, in order. There may be more than there will be workers.
pub fn choose(options: &XdpOptions) -> Result<Vec<usize>> {
    let allowed = core_affinity::get_core_ids().context("cannot list the cores")?;
    let mut cores: Vec<usize> = allowed.into_iter().map(|core| core.id).collect();
    if !options.cores.is_empty() {
        // A core that `isolcpus` leaves out of the allowed set can still be used, so each is tried.
        let usable = |id| {
            std::thread::spawn(move || core_affinity::set_for_current(core_affinity::CoreId { id }))
                .join()
        };
        for &core in &options.cores {
            ensure!(
                usable(core).unwrap_or(false),
                "there is no core {core} to run on: choose --cores from {cores:?}"
            );
        }
        return Ok(options.cores.clone());
    }
    if options.numa_local {
        let path = format!("/sys/class/net/{}/device/local_cpulist", options.from);
        let local = fs::read_to_string(path).ok().and_then(|list| parse_list(&list).ok());
        cores.retain(|core| local.as_ref().is_some_and(|local| local.contains(core)));
        ensure!(
            !cores.is_empty(),
            "no core is known to be near {}: leave out --numa-local",
            options.from
        );
    }
    // The scheduler put this process on a quiet core, so boxes on one machine spread out.
    let here = sched_getcpu().unwrap_or(0);
    let start = cores.iter().position(|&core| core == here).unwrap_or(0);
    cores.rotate_left(start);
    Ok(cores)
}
