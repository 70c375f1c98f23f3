//! The reference scenarios are valid on every shape of board, or say what it lacks.

use bulkhead_config::{
    board::{Board, CoreType, Cpu, Ram},
    load,
    templates::Template,
};
use bulkhead_scenario::Size;

use crate::support::Folder;

/// Linux numbers the first thread of every core before any second one.
fn board(fast: u32, threads: u32, frugal: u32, mib: u64) -> Board {
    let cpu = |core| Cpu {
        core: Some(core),
        core_type: Some(if core < fast { CoreType::Performance } else { CoreType::Efficiency }),
        ..Cpu::default()
    };
    let cpus = (0..threads).flat_map(|_| 0..fast).chain(fast..fast + frugal).map(cpu).collect();
    Board {
        version: 1,
        cpus,
        ram: vec![Ram { start: 0, size: Size::mib(mib) }],
        ..Board::default()
    }
}

#[test]
fn each_template_passes_check_on_each_board() {
    let folder = Folder::new();
    for board in [
        board(2, 1, 0, 512),
        board(4, 2, 0, 8192),
        board(1, 2, 4, 2048),
        board(6, 2, 8, 65536),
        board(48, 2, 0, 1 << 20),
    ] {
        let board_file = folder.write("board.toml", board.to_toml());
        for template in Template::ALL {
            let path =
                folder.write("scenario.toml", template.render(&template.fit(&board).unwrap()));
            let loaded = load(&path, Some(&board_file))
                .unwrap_or_else(|errors| panic!("{template:?}:\n{errors}"));
            assert!(loaded.warnings.is_empty(), "{}", loaded.warnings);
        }
    }
}

#[test]
fn a_real_time_vm_gets_a_whole_fast_core() {
    let scenario = Template::Industry.fit(&board(4, 2, 4, 8192)).unwrap();
    assert_eq!(scenario.vm("control").unwrap().cpus, [3, 7]);
}

#[test]
fn a_board_that_is_too_small_is_told_why() {
    assert_eq!(Template::Industry.fit(&board(1, 2, 0, 1024)), Err("It needs two processor cores."));
    assert_eq!(Template::Hybrid.fit(&board(1, 1, 0, 1024)), Err("It needs two CPUs."));
    assert!(Template::LogicalPartition.fit(&board(1, 2, 0, 1024)).is_ok());
}
