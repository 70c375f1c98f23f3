//! Work that CPUs leave for another CPU.

use std::sync::{Arc, Mutex};

use bulkhead_hal::Exit;
use shuttle::thread;

use crate::explore::begin_race;
use crate::machine::{GUEST, Instruction, check};

#[test]
fn each_job_runs_once_on_its_cpu_in_the_order_of_its_sender() {
    check(|machine| {
        machine.start_both_vcpus();
        let (vmm, target) = (machine.vmm, machine.vcpu(GUEST, 1));
        let done = Arc::new(Mutex::new([Vec::new(), Vec::new()]));
        begin_race();
        let senders = [0, 1].map(|sender| {
            let done = done.clone();
            thread::spawn(move || {
                [1, 2].map(|job| {
                    let done = done.clone();
                    vmm.cpus.call(target.cpu, move || {
                        done.lock().unwrap()[sender].push(job);
                        vmm.host.current_cpu()
                    })
                })
            })
        });
        machine.queue(target, [Instruction::exit(Exit::Halt)]);
        let calls = senders.map(|sender| sender.join().unwrap());
        machine.settle();
        assert_eq!(*done.lock().unwrap(), [[1, 2], [1, 2]]);
        assert!(calls.as_flattened().iter().all(|call| call.result() == Some(&target.cpu)));
    });
}
