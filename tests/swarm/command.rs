//! The flags, the config file and the study.

use std::fs;

use crate::support::process::{FECWIRE, command, run};

#[test]
fn flags_that_cannot_work_are_refused_with_their_cause() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("key"), "a key of sixteen bytes").unwrap();
    fs::write(folder.path().join("short"), "short").unwrap();
    let taken = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let taken = format!("--flow - --to 127.0.0.1:9 --peer-listen {}", taken.local_addr().unwrap());
    let usual = "--flow 127.0.0.1:5000 --to 127.0.0.1:9 --peer-listen 127.0.0.1:0";
    for (arguments, code, cause) in [
        ("--flow 127.0.0.1:5000 --to 127.0.0.1:9", 2, "--peer-listen"),
        ("--flow multicast --to 127.0.0.1:9 --peer-listen 7000", 2, "one address and port"),
        ("--flow 0.0.0.0:5000 --to 127.0.0.1 --peer-listen 7000", 2, "come back"),
        ("--flow 127.0.0.1:99999 --to 127.0.0.1:9 --peer-listen 7000", 2, "port"),
        ("--flow - --to 127.0.0.1 --peer-listen 7000", 2, "add a port to --to"),
        (&format!("{usual} --join [::1]:7000"), 2, "same IP version"),
        (&format!("{usual} --pull-timeout 0"), 2, "1ms or more"),
        (
            "--flow missing.ts --to 127.0.0.1:9 --peer-listen 127.0.0.1:0",
            1,
            "cannot open missing.ts",
        ),
        ("--flow ./ --to 127.0.0.1:9 --peer-listen 127.0.0.1:0", 1, "is a folder"),
        (&taken, 1, "--peer-listen a free port"),
    ] {
        let mut swarm = command(FECWIRE, &format!("swarm {arguments} --repair-key key"));
        run(swarm.current_dir(&folder), &[]).failed(code, cause);
    }
    let mut swarm = command(FECWIRE, &format!("swarm {usual} --repair-key short"));
    run(swarm.current_dir(&folder), &[]).failed(2, "under 16 bytes");
}

#[test]
fn a_config_file_has_every_flag_and_its_mistakes_are_shown() {
    let golden = include_str!("../golden/config-v1/swarm.toml");
    let check = |text: &str| {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("node.toml"), text).unwrap();
        run(command(FECWIRE, "check node.toml").current_dir(&folder), &[])
    };
    let checked = check(golden);
    assert_eq!(checked.stderr, "");
    let summary = String::from_utf8(checked.ok()).unwrap();
    assert!(summary.contains("239.1.1.1:5000 to 127.0.0.1:1234") && summary.contains("OK: swarm"));
    assert!(check(&format!("{golden}k = 10\n")).stderr.contains("`k` does nothing"));
    check(&golden.replace("peer-listen", "#")).failed(1, "needs `peer-listen`");
    check(&format!("{golden}[[flow]]\nmatch = '239.1.1.2:5000'\n")).failed(1, "node.toml");
}

#[test]
fn the_study_draws_its_figures_and_finds_no_wrong_packet() {
    let folder = tempfile::tempdir().unwrap();
    let mut study = command(FECWIRE, "study swarm --json --nodes 30 --plot swarm.svg");
    let study = run(study.current_dir(&folder), &[]).json();
    let figure = |name: &str| study[name].as_array().unwrap().len();
    assert_eq!(["figure_7", "figure_8", "figure_9", "figure_10"].map(figure), [112, 4, 4, 4]);
    let largest = |key: &str| study["largest"][key].as_f64().unwrap();
    assert!(
        largest("missing_before") > 0.01
            && largest("missing_after") < largest("missing_before") / 20.0
    );
    assert_eq!(study["wrong_packets"], 0);
    assert!(fs::read_to_string(folder.path().join("swarm.svg")).unwrap().contains("Fig. 10"));
}
