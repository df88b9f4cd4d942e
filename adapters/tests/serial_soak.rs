//! A long run with a board that keeps vanishing. The test counts the open files of its process, so it has a
//! binary of its own.

use probbbc_adapters::Log;
use probbbc_adapters_testing::{lab, support};

use lab::pty::{Counter, plug};

const STEPS: u64 = 200_000;
const TRACE_LENGTH: usize = 1_000;
/// Once in twenty traces.
const REQUESTS_BETWEEN_UNPLUGGINGS: u32 = 20_011;

fn open_files() -> usize {
    std::fs::read_dir("/proc/self/fd").unwrap().count()
}

#[tokio::test]
async fn two_hundred_thousand_steps_leave_no_more_files_open() {
    let folder = tempfile::TempDir::new().unwrap();
    let _board = plug(&folder.path().join("port"), |port| {
        let mut requests = 0;
        Counter::serve(port, |port, _, answer| {
            requests += 1;
            if requests % REQUESTS_BETWEEN_UNPLUGGINGS != 0 {
                return port.say(format!("{answer}\n"));
            }
            port.pull_out();
            port.plug_in();
        });
    });
    let keys = "kind = 'serial'\nport = 'port'\ninputs = ['up']\nreset.command = ['true']";
    let mut device = support::factory(keys, folder.path()).unwrap().devices(1, &Log::default()).remove(0);

    let (mut counts, mut faults) = (Vec::new(), 0);
    while device.steps() < STEPS {
        device.reset().await.unwrap();
        counts.push(open_files());
        for count in 1..=TRACE_LENGTH {
            let Ok(output) = device.step(0).await else {
                faults += 1;
                break;
            };
            assert_eq!(output.text(), format!("n{count}"));
        }
    }
    assert!(faults >= 9, "{faults}");
    // The least of several, as the pipes of a reset command take a moment to close.
    let (early, late) = (counts[..10].iter().min(), counts[counts.len() - 10..].iter().min());
    assert!(late <= early, "{counts:?}");
}
