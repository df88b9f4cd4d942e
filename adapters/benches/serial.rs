//! Round trips a second of the `serial` target, beside bare loops on the same pty.

#[path = "../tests/lab/mod.rs"]
mod lab;
#[allow(dead_code)]
#[path = "../tests/support/mod.rs"]
mod support;

use std::io::{Read, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use probbbc_adapters::Log;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_serial::SerialStream;

use lab::pty::{Counter, open_raw, plug};

/// The loops take turns, so that a change in the host's load hits all alike.
const ROUNDS: usize = 61;
const ROUND_TIME: Duration = Duration::from_millis(100);

struct Case<'a> {
    name: &'a str,
    port: &'a Path,
    keys: &'a str,
    request: &'a [u8],
    reply_end: &'a [u8],
}

async fn rate(mut round_trip: impl AsyncFnMut()) -> f64 {
    round_trip().await;
    let (start, mut count) = (Instant::now(), 0);
    while start.elapsed() < ROUND_TIME {
        round_trip().await;
        count += 1;
    }
    f64::from(count) / start.elapsed().as_secs_f64()
}

impl Case<'_> {
    async fn blocking(&self) -> f64 {
        let (mut port, mut reply) = (open_raw(self.port), [0; 256]);
        rate(async || {
            port.write_all(self.request).unwrap();
            let mut length = 0;
            while !reply[..length].ends_with(self.reply_end) {
                length += port.read(&mut reply[length..]).unwrap();
            }
        })
        .await
    }

    async fn asynchronous(&self) -> f64 {
        let builder = tokio_serial::new(self.port.to_string_lossy(), 115_200).exclusive(false);
        let (mut port, mut reply) = (SerialStream::open(&builder).unwrap(), [0; 256]);
        rate(async || {
            AsyncWriteExt::write_all(&mut port, self.request).await.unwrap();
            let mut length = 0;
            while !reply[..length].ends_with(self.reply_end) {
                length += AsyncReadExt::read(&mut port, &mut reply[length..]).await.unwrap();
            }
        })
        .await
    }

    async fn target(&self) -> f64 {
        let keys = format!("kind = 'serial'\nport = '{}'\n{}", self.port.display(), self.keys);
        let mut device =
            support::factory(&keys, Path::new(".")).unwrap().devices(1, &Log::default()).remove(0);
        device.reset().await.unwrap();
        rate(async || drop(device.step(0).await.unwrap())).await
    }

    async fn report(&self) {
        // QEMU takes a second to notice a pty that was closed and opened again.
        let _held = open_raw(self.port);
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds.push([self.target().await, self.asynchronous().await, self.blocking().await]);
        }
        let median = |figure: &dyn Fn(&[f64; 3]) -> f64| {
            let mut values: Vec<f64> = rounds.iter().map(figure).collect();
            values.sort_by(f64::total_cmp);
            values[ROUNDS / 2]
        };
        println!("{}: {:.0} round trips a second", self.name, median(&|round| round[0]));
        for (index, name) in [(1, "tokio-serial"), (2, "blocking")] {
            let share = 100.0 * median(&|round| round[0] / round[index]);
            println!("  {share:.0}% of a bare {name} loop ({:.0})", median(&|round| round[index]));
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let (_qemu, port) = lab::programs::emulator();
    let keys = "prompt = '> '\necho = true\nbanner = '^logger'\nreset.send = 'init'\ninputs.sync = 'sync'
        replies = { ok = '^OK', error = '^ERR', low = { match = '(.*) V', below = 3.6 } }";
    Case { name: "the logger on QEMU", port: &port, keys, request: b"sync\n", reply_end: b"> " }
        .report()
        .await;

    let folder = tempfile::TempDir::new().unwrap();
    let port = &folder.path().join("port");
    let _board = plug(port, Counter::serve_plainly);
    let name = "a thread that answers at once";
    Case { name, port, keys: "inputs = ['ask']", request: b"step ask\n", reply_end: b"\n" }.report().await;
}
