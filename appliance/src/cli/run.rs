//! Runs one stage, on live ports or on a capture, and reports on it.

use std::{io::Write, path::Path};

use anyhow::{Context, Result, ensure};
use log::info;

use super::{
    files::{self, Deferred, Input, Stop},
    stages::PortArgs,
};
use crate::{
    capture::{Outcome, Replay},
    live::{self, LiveBox},
    report::{Mode, Snapshot},
    stage::Settings,
};

pub fn stage(settings: &Settings, options: &live::Options, args: &PortArgs) -> Result<()> {
    let (stop, report) = (Stop::on_signals()?, args.report.as_deref());
    match args.read.as_deref().zip(args.write.as_deref()) {
        Some((read, write)) => replay(settings, (read, write), report, &stop),
        None => serve(settings, options, report, &stop),
    }
}

fn serve(
    settings: &Settings,
    options: &live::Options,
    report: Option<&Path>,
    stop: &Stop,
) -> Result<()> {
    let report = report.map(Deferred::open).transpose()?;
    let mut live = LiveBox::start(settings, options)?;
    info!("ready: {} from {}", settings.mode(), live.describe());
    let mut running = Ok(true);
    while matches!(running, Ok(true)) && !stop.is_set() {
        running = live.watch();
    }
    conclude(settings.mode(), &live.stop()?, report)?;
    running.map(drop)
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
    conclude(settings.mode(), &snapshot, report)?;
    // A signal cuts the input off wherever it is.
    match input_fault.filter(|_| !stop.is_set()) {
        Some(fault) => {
            anyhow::bail!("{}: {fault}. What was readable has been written", files::name(read))
        }
        None => Ok(()),
    }
}

fn conclude(mode: Mode, snapshot: &Snapshot, report: Option<Deferred>) -> Result<()> {
    std::io::stderr().write_all(snapshot.summary(mode).as_bytes()).ok();
    report.map_or(Ok(()), |file| file.write(format!("{:#}\n", snapshot.to_json(mode)).as_bytes()))
}
