//! `fecwire table2` and `fecwire demo`.

use serde_json::Value;

use crate::support::{
    have_program,
    process::{FECWIRE, command, fecwire, run},
    rig::live_turn,
};

fn rows(table: &Value) -> impl Iterator<Item = impl Fn(&str) -> f64> {
    table["rows"].as_array().unwrap().iter().map(|row| move |key: &str| row[key].as_f64().unwrap())
}

#[test]
fn table_2_matches_the_paper_within_a_point() {
    let table = fecwire("table2 --json").json();
    assert_eq!(rows(&table).count(), 17);
    for row in rows(&table) {
        assert!((row("block_failure_percent") - row("paper_percent")).abs() < 1.0);
        assert!((row("block_failure_theory_percent") - row("paper_percent")).abs() < 0.31);
        assert!((row("residual_loss_percent") - row("residual_loss_theory_percent")).abs() < 0.15);
    }
}

#[test]
fn live_boxes_lose_about_what_the_in_memory_wire_does() {
    let Some(_turn) = live_turn() else { return };
    let [live, memory] =
        ["--live", ""].map(|flag| fecwire(&format!("table2 --json --blocks 100 {flag}")).json());
    // Parity and media interleave differently, so the same seed hits other packets.
    let failures = |table| rows(table).map(|row| row("block_failure_percent")).sum::<f64>();
    assert!(live["live"] == true && (failures(&live) - failures(&memory)).abs() < 40.0);
}

/// Checks the demo and its picture, and gives its report.
fn demo(program: &str, arguments: &str) -> Value {
    let folder = tempfile::tempdir().unwrap();
    let report = run(
        command(program, &format!("{arguments} demo --json --seconds 2")).current_dir(&folder),
        &[],
    )
    .json();
    assert!(
        report["identical"] == true && report["lost_without_repair"].as_u64() > Some(50),
        "{report}"
    );
    let picture = std::fs::read(folder.path().join("fecwire-demo.png")).unwrap();
    assert!(picture.starts_with(b"\x89PNG") && picture.len() > 30_000);
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 1);
    report
}

#[test]
fn the_demo_repairs_real_video_with_root_and_without() {
    let Some(_turn) = live_turn().filter(|_| have_program("ffmpeg") && have_program("setpriv"))
    else {
        return;
    };
    assert_eq!(demo(FECWIRE, "")["live"], true);
    assert_eq!(
        demo("setpriv", &format!("--bounding-set -all --inh-caps -all {FECWIRE}"))["live"],
        false
    );
}

#[test]
fn the_demo_says_how_to_get_ffmpeg_and_table_2_draws_its_plot() {
    run(command(FECWIRE, "demo").env("PATH", "/nowhere"), &[]).failed(1, "install ffmpeg");
    let folder = tempfile::tempdir().unwrap();
    run(command(FECWIRE, "table2 --blocks 50 --plot t.svg").current_dir(&folder), &[]).ok();
    assert!(
        std::fs::read_to_string(folder.path().join("t.svg")).unwrap().contains("theory, K = 40")
    );
}
