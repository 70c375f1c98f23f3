//! Files as people and editors write them.

use std::os::unix::{fs::symlink, net::UnixListener};

use bulkhead_config::{Builtin, STARTER, Source, board::Board, load, new, schema};
use bulkhead_scenario::{Size, decode};

use crate::support::{BOARD, Folder, expand, expect};

#[test]
fn an_error_names_the_place_the_cause_and_the_way_out() {
    let folder = Folder::new();
    let errors = folder
        .load(expand("VM control [1]\nflags = [\"real-time\"]\nVM display [1, 2]"))
        .unwrap_err();
    let expected = r#"error: CPU 1 is given to both "control" and "display"
  --> FILE:10:9
   |
10 | cpus = [1, 2]
   |         ^ "control" is real-time, so it cannot share a CPU
help: CPU 3 is free"#;
    assert_eq!(
        errors.to_string(),
        expected.replace("FILE", folder.path("scenario.toml").to_str().unwrap())
    );
}

#[test]
fn one_pass_finds_problems_of_every_stage_and_no_echoes_of_them() {
    expect(
        r#"[hypervisor]
        mitigations = "of" #! did you mean "off"?
        shell = "yes" #! true or false
        console = { port = 70000 } #! from 0 to 0xffff
        colour = 3 #! the keys here are
        [[vm]]
        name = "a"
        cpus = [0, "one"] #! a whole number
        memroy = "64M" #! did you mean `memory`?
        kernel = "missing.elf" #! no such file
        flags = ["hide_mtrr"] #! did you mean "hide-mtrr"?
        [[vm]] #! `name` is missing
        cpus = [0] #! given to both
        memory = 256M #! not valid TOML
        kernel = "builtin:debain" #! "builtin:debian" or
        [[vm.devices]] #! did you mean `device`?
        type = "zero"
        port = 0x70 #! collides with the RTC
        [[vm]]
        name = "c"
        cpus = 3 #! square brackets
        memory = "lots" #! is not a size
        kernel = "builtin:lean"
        initrd = "builtin:lean" #! not a built-in RAM disk"#,
    );
}

#[test]
fn a_single_table_where_a_list_belongs_is_explained() {
    expect("[vm] #! [[vm]]\nname = \"a\"\ncpus = [0]\nmemory = \"1M\"\nkernel = \"builtin:lean\"");
}

#[test]
fn broken_structure_is_reported_without_guesses_about_the_rest() {
    Folder::new().expect("version = 1\n[[vm] #! not valid TOML\nname = \"a\"");
    Folder::new().expect("<acrn-config board=\"x\"> #! bulkhead import");
    expect("VM a [0]\nmemory = \"1G\" #! keep only one");
    expect("VM a [0]\ncmdline = \u{201c}quiet\u{201d} #! curly quotes");
}

#[test]
fn an_unknown_version_is_named_and_nothing_else() {
    Folder::new().expect("version = 7 #! version 7 is unknown\n[[machine]]\nname = 1");
    Folder::new().expect(&expand("VM a [0]").replace("version = 1", "#! add version = 1"));
}

#[test]
fn marks_encodings_and_line_ends_do_not_change_the_result() {
    let folder = Folder::new();
    let clean = expand("VM a [0]\ncmdline = \"\"\"gr\u{fc}n\n\u{1f600}\"\"\"");
    let expected = folder.load(&clean).unwrap().scenario;
    for text in [clean.clone(), clean.replace('\n', "\r\n"), clean.replace('\n', "\r")] {
        for text in [format!("\u{feff}{text}"), text] {
            let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
            for bytes in
                [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
            {
                assert_eq!(folder.load(bytes).unwrap().scenario, expected);
            }
        }
    }
}

#[test]
fn a_code_page_is_refused_at_its_line() {
    let errors = Folder::new().load(b"version = 1\n\n# gr\xfcn\n").unwrap_err();
    assert_eq!((errors.0[0].line, errors.0[0].help.as_str()), (3, "save it as UTF-8"));
}

#[test]
fn every_spelling_of_a_size_gives_the_same_bytes() {
    for size in
        ["\"256MiB\"", "\"256 mb\"", "\" 256m \"", "\"0.25G\"", "\"262144 KB\"", "0x1000_0000"]
    {
        let loaded = Folder::new().load(expand("VM a [0]").replace("\"256M\"", size)).unwrap();
        assert_eq!(loaded.scenario.vms[0].memory, Some(Size::mib(256)), "{size}");
    }
}

#[test]
fn huge_deep_and_endless_files_are_refused() {
    let refusal = |text: String| Folder::new().load(text).unwrap_err().to_string();
    assert!(refusal("#".repeat(2 << 20)).contains("limit of 1M"));
    for deep in [
        format!("a = {}", "[".repeat(100_000)),
        format!("a = {}", "{a=".repeat(100_000)),
        "a.".repeat(100_000),
    ] {
        let message = refusal(deep);
        assert!(message.contains("limit of 16") && message.len() < 1000, "{message}");
    }
    assert!(load("/dev/zero".as_ref(), None).unwrap_err().to_string().contains("limit of 1M"));
}

#[test]
fn control_characters_do_not_reach_the_terminal() {
    let errors = Folder::new().load("version = 1\n\"\\u001b[2J\" = 1 # \u{1b}[2J").unwrap_err();
    assert!(!errors.to_string().contains('\u{1b}'));
}

#[test]
fn compiling_replaces_paths_with_tags_and_copies_the_boards_power_states() {
    let folder = Folder::new();
    folder.write("board.toml", BOARD);
    let notes = folder.write("notes.txt", "text");
    let text =
        expand("board = \"board.toml\"\nemulator.iommu = true\nVM a [0]\ninitrd = \"notes.txt\"");
    let loaded = folder.load(text).unwrap();
    let images = [
        ("a.kernel".into(), Source::Builtin(Builtin::Debian)),
        ("a.initrd".into(), Source::File(notes)),
    ];
    assert_eq!(loaded.images(&loaded.scenario.vms[0]), images);
    let booted = decode(&loaded.compile().unwrap().module).unwrap();
    assert_eq!(booted.vms[0].initrd.as_deref(), Some("a.initrd"));
    assert_eq!(booted.hypervisor.power.p_states[0].mhz, 2400);
    assert!(!booted.emulator.iommu);
}

#[test]
fn the_seed_is_a_module_with_the_tag_that_the_compiled_scenario_names() {
    let folder = Folder::new();
    let seed = folder.write("secret", [1; 32]);
    let text = expand("hypervisor = { seed = \"file\", seed_file = \"secret\" }\nVM a [0]");
    let compiled = folder.load(text).unwrap().compile().unwrap();
    let tag = decode(&compiled.module).unwrap().hypervisor.seed_file.unwrap();
    assert_eq!((tag.as_str(), compiled.seed), ("bulkhead.seed", Some((tag.clone(), seed))));
}

#[test]
fn a_board_reads_back_as_it_was_written() {
    let folder = Folder::new();
    let board = Board::load(&folder.write("a.toml", BOARD)).unwrap();
    assert!(board.to_toml().contains("address = 0xfed90000"));
    assert_eq!(Board::load(&folder.write("b.toml", board.to_toml())).unwrap(), board);
}

#[test]
fn problems_of_the_board_file_come_with_those_of_the_scenario() {
    let folder = Folder::new();
    folder.write("board.toml", "version = 1\n[[cpu]]\napicid = 1");
    let errors = folder.load(expand("board = \"board.toml\"\nVM a []")).unwrap_err();
    let places: Vec<_> =
        errors.0.iter().map(|error| (error.file.ends_with("board.toml"), error.line)).collect();
    assert_eq!(places, [(false, 5), (true, 3)]);
}

#[test]
fn the_starter_is_valid_with_its_examples_too_and_overwrites_nothing() {
    let folder = Folder::new();
    let path = folder.path("new.toml");
    new(&path, false).unwrap();
    assert!(load(&path, None).unwrap().warnings.is_empty());
    let uncomment = |line| match str::strip_prefix(line, "# ") {
        Some(code)
            if code.starts_with('[') || code.contains(" = ") && !code.starts_with("board") =>
        {
            code
        }
        _ => line,
    };
    let full = folder.load(STARTER.lines().map(uncomment).collect::<Vec<_>>().join("\n")).unwrap();
    assert_eq!(full.scenario.serial_links.len(), 1);
    folder.write("new.toml", "mine");
    assert!(new(&path, false).unwrap_err().to_string().contains("--force"));
    assert_eq!(folder.read("new.toml"), "mine");
}

#[test]
fn force_replaces_neither_a_special_file_nor_a_link() {
    let folder = Folder::new();
    let (socket, link) = (folder.path("socket"), folder.path("link"));
    let _listener = UnixListener::bind(&socket).unwrap();
    assert!(new(&socket, true).unwrap_err().to_string().contains("not a regular file"));
    assert!(!socket.is_file());

    symlink(folder.write("real.toml", "old"), &link).unwrap();
    new(&link, true).unwrap();
    assert!(link.is_symlink() && folder.read("real.toml") == STARTER);
}

#[test]
fn the_schema_offers_each_choice_with_its_meaning() {
    let vm = &schema::scenario()["properties"]["vm"]["items"];
    assert_eq!(vm["additionalProperties"], false);
    assert_eq!(vm["properties"]["kernel"]["type"], "string");
    let restart = &vm["properties"]["on_crash"]["oneOf"][1];
    assert_eq!(restart["const"], "restart");
    assert!(restart["description"].as_str().unwrap().contains("back-off"));
}
