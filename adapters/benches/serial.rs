//! Round trips a second of the `serial` target, beside bare read-and-write loops.
//!
//! Each loop has its own pty, device and runtime, and all stay open throughout. They take turns in many short
//! rounds, so that a change in the host's load hits all alike. The bare tokio-serial loop runs twice: how far
//! its two copies differ is the noise of the measurement.

use std::any::Any;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use probbbc_adapters::Log;
use probbbc_adapters_testing::{lab, support};
use rand::SeedableRng;
use rand::seq::SliceRandom;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::{Builder, Runtime};
use tokio_serial::SerialStream;

use lab::pty::{Counter, open_raw, plug};

const ROUNDS: usize = 301;
const ROUND_TIME: Duration = Duration::from_millis(10);

/// Runs one round of a loop, and gives its round trips a second.
type Loop = Box<dyn FnMut() -> f64>;

struct Case {
    name: &'static str,
    /// Starts a device, which runs until it is dropped, and gives its pty.
    start_device: fn() -> (Box<dyn Any>, PathBuf),
    keys: &'static str,
    request: &'static [u8],
    reply_end: &'static [u8],
}

const CASES: [Case; 2] = [
    Case {
        name: "the logger on QEMU",
        start_device: || {
            let (qemu, port) = lab::programs::emulator();
            (Box::new(qemu), port)
        },
        keys: "prompt = '> '\necho = true\nbanner = '^logger'\nreset.send = 'init'\ninputs.sync = 'sync'
            replies = { ok = '^OK', error = '^ERR', low = { match = '(.*) V', below = 3.6 } }",
        request: b"sync\n",
        reply_end: b"> ",
    },
    Case {
        name: "a thread that answers at once",
        start_device: || {
            let folder = tempfile::TempDir::new().unwrap();
            let port = folder.path().join("port");
            (Box::new((plug(&port, Counter::serve_plainly), folder)), port)
        },
        keys: "inputs = ['ask']",
        request: b"step ask\n",
        reply_end: b"\n",
    },
];

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn repeat(runtime: Runtime, mut round_trip: impl AsyncFnMut() + 'static) -> Loop {
    Box::new(move || {
        runtime.block_on(async {
            round_trip().await;
            let (start, mut count) = (Instant::now(), 0);
            while start.elapsed() < ROUND_TIME {
                round_trip().await;
                count += 1;
            }
            f64::from(count) / start.elapsed().as_secs_f64()
        })
    })
}

impl Case {
    fn blocking(&self, port: &Path) -> Loop {
        let (mut port, mut reply) = (open_raw(port), [0; 256]);
        let Self { request, reply_end, .. } = *self;
        repeat(runtime(), async move || {
            port.write_all(request).unwrap();
            let mut length = 0;
            while !reply[..length].ends_with(reply_end) {
                length += port.read(&mut reply[length..]).unwrap();
            }
        })
    }

    fn tokio_serial(&self, port: &Path) -> Loop {
        let (runtime, builder) = (runtime(), tokio_serial::new(port.to_string_lossy(), 115_200));
        let (mut port, mut reply) =
            (runtime.block_on(async { SerialStream::open(&builder).unwrap() }), [0; 256]);
        let Self { request, reply_end, .. } = *self;
        repeat(runtime, async move || {
            AsyncWriteExt::write_all(&mut port, request).await.unwrap();
            let mut length = 0;
            while !reply[..length].ends_with(reply_end) {
                length += AsyncReadExt::read(&mut port, &mut reply[length..]).await.unwrap();
            }
        })
    }

    fn target(&self, port: &Path) -> Loop {
        let (runtime, keys) =
            (runtime(), format!("kind = 'serial'\nport = '{}'\n{}", port.display(), self.keys));
        let mut device =
            support::factory(&keys, Path::new(".")).unwrap().devices(1, &Log::default()).remove(0);
        runtime.block_on(device.reset()).unwrap();
        repeat(runtime, async move || drop(device.step(0).await.unwrap()))
    }

    fn report(&self) {
        let devices = [(); 4].map(|()| (self.start_device)());
        let ports = devices.each_ref().map(|(_, port)| port);
        let mut loops = [
            self.target(ports[0]),
            self.tokio_serial(ports[1]),
            self.tokio_serial(ports[2]),
            self.blocking(ports[3]),
        ];
        let (mut order, mut random) = ([0, 1, 2, 3], rand_pcg::Pcg64::seed_from_u64(1));
        let mut rounds = [[0.0; 4]; ROUNDS];
        for rates in &mut rounds {
            order.shuffle(&mut random);
            order.iter().for_each(|&index| rates[index] = loops[index]());
        }
        let median = |figure: &dyn Fn(&[f64; 4]) -> f64| {
            let mut values = rounds.each_ref().map(figure);
            values.sort_by(f64::total_cmp);
            values[ROUNDS / 2]
        };
        let share = |of: usize, in_loop: usize| 100.0 * median(&|rates| rates[of] / rates[in_loop]);
        println!("{}: {:.0} round trips a second", self.name, median(&|rates| rates[0]));
        println!("  {:.1}% of a bare tokio-serial loop ({:.0})", share(0, 1), median(&|rates| rates[1]));
        println!("  {:.1}% of a bare blocking loop ({:.0})", share(0, 3), median(&|rates| rates[3]));
        println!("  noise: a second tokio-serial loop makes {:.1}% of the first", share(2, 1));
    }
}

/// A word on the command line picks the cases with that word in their name.
fn main() {
    let word = std::env::args().skip(1).find(|argument| !argument.starts_with('-')).unwrap_or_default();
    CASES.iter().filter(|case| case.name.contains(&word)).for_each(Case::report);
}
