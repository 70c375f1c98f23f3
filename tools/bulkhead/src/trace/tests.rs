use super::Dump;

const CAPTURE: &str = "\
[bulkhead] trace begin 5\r
[bulkhead] trace 0 1 1 earlier 0 halt 0x0\r
[bulkhead] trace begin 2000000\r
[bulkhead] trace 0 100 2 left 0 cpuid 0x0\r
[left] trace 0 100 9999 left 0 forged 0x0\r
[bulkhead] trace 0 110 6 left 0 cpuid 0x1\r
[bulkhead] trace 0 120 4 left 0 cpuid 0x0\r
[bulkhead] right: powered off\r
[bulkhead] trace 1 104 40 right 0 mmio 0xfec00000\r
[bulkhead] trace end\r
";

#[test]
fn the_table_sums_the_last_dump_with_the_costliest_first() {
    let dump = Dump::find(CAPTURE).unwrap();
    assert!(dump.is_whole);
    let table = dump.table();
    let rows =
        table.lines().skip(1).map(|row| row.split_whitespace().collect::<Vec<_>>().join(" "));
    assert_eq!(Vec::from_iter(rows), ["right mmio 1 20.0 40 40", "left cpuid 3 6.0 4 6"]);
}

#[test]
fn the_timeline_has_a_named_track_for_each_vcpu() {
    let timeline = Dump::find(CAPTURE).unwrap().timeline();
    let events = timeline["traceEvents"].as_array().unwrap();
    let mmio = events.iter().find(|event| event["name"] == "mmio").unwrap();
    assert_eq!([&mmio["ts"], &mmio["dur"]], [2.0, 20.0]);
    let names = events.iter().filter(|event| event["ph"] == "M" && event["tid"] == mmio["tid"]);
    assert_eq!(Vec::from_iter(names.map(|event| &event["args"]["name"])), ["CPU1", "right vCPU0"]);
}

#[test]
fn a_damaged_dump_gives_what_is_left_and_a_missing_one_an_error() {
    for damaged in [CAPTURE.replace("trace end", ""), CAPTURE.replace(" 110 ", " 1x0 ")] {
        let dump = Dump::find(&damaged).unwrap();
        assert!(!dump.is_whole && dump.exits.len() >= 3);
    }
    let error = |log| Dump::find(log).err().unwrap().to_string();
    assert!(error("hello").starts_with("it holds no trace"));
    assert_eq!(error("\ntrace begin 0"), "line 2 gives no clock rate");
}
