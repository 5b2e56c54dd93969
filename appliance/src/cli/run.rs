//! Runs a setup, on live ports or on a capture, and reports on it.

use std::{io::Write, path::Path};

use anyhow::{Context, Result, ensure};

use super::{
    files::{self, Deferred, Input, Stop},
    reload::Reloader,
    serve::serve,
    setup::{Ports, Setup, read_file},
};
use crate::{
    capture::{Outcome, Replay},
    config,
    report::{self, Mode, Snapshot},
    stage::Settings,
};

pub fn configured(file: &Path) -> Result<()> {
    let config = config::load(file, &read_file).map_err(anyhow::Error::msg)?;
    config.warn();
    run(config.setup, Some(Reloader::new(file, config.fixed)))
}

pub fn run(setup: Setup, reloader: Option<Reloader>) -> Result<()> {
    let (stop, report) = (Stop::on_signals()?, setup.report.clone());
    if let Ports::Capture { read, write } = &setup.ports {
        return replay(&setup.ways[0], (read, write), report.as_deref(), &stop);
    }
    let report = report.as_deref().map(Deferred::open).transpose()?;
    let (ways, ending) = serve(setup, reloader, &stop)?;
    conclude(&ways, report)?;
    ending
}

fn replay(
    settings: &Settings,
    (read, write): (&Path, &Path),
    report: Option<&Path>,
    stop: &Stop,
) -> Result<()> {
    let input = Input::open(read, stop)?;
    [write].into_iter().chain(report).try_for_each(|output| input.protect_from(output))?;
    ensure!(report != Some(write), "--write and --report are the same file: name two");
    let replay =
        Replay::open(input).with_context(|| format!("cannot read {}", files::name(read)))?;
    let report = report.map(Deferred::open).transpose()?;
    let Outcome { snapshot, input_fault } =
        replay.run(settings, files::create(write)?).with_context(|| files::cannot_write(write))?;
    conclude(&[(settings.mode(), snapshot)], report)?;
    // A signal cuts the input off wherever it is.
    match input_fault.filter(|_| !stop.is_set()) {
        Some(fault) => {
            anyhow::bail!("{}: {fault}. What was readable has been written", files::name(read))
        }
        None => Ok(()),
    }
}

fn conclude(ways: &[(Mode, Snapshot)], file: Option<Deferred>) -> Result<()> {
    for (mode, snapshot) in ways {
        let title = if ways.len() > 1 { format!("{mode}:\n") } else { String::new() };
        std::io::stderr().write_all((title + &snapshot.summary(*mode)).as_bytes()).ok();
    }
    let json = || report::both_ways(ways.iter().map(|(mode, snapshot)| snapshot.to_json(*mode)));
    file.map_or(Ok(()), |file| file.write(format!("{:#}\n", json()).as_bytes()))
}
