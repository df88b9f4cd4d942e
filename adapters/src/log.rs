//! The run's log: what targets say on the side, and the faults of the harness.

use std::io::Write;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use probbbc_engine::printable;

/// A shared handle to a log of bounded size. Whatever is written stays one printable line.
#[derive(Clone, Default)]
pub struct Log {
    sink: Option<Arc<Mutex<Sink>>>,
    instance: Option<usize>,
}

struct Sink {
    writer: Box<dyn Write + Send>,
    bytes_left: u64,
}

impl Log {
    /// A log that falls silent, with a notice, after `max_bytes`. The default log keeps nothing.
    pub fn new(writer: impl Write + Send + 'static, max_bytes: u64) -> Self {
        let sink = Sink { writer: Box::new(writer), bytes_left: max_bytes };
        Self { sink: Some(Arc::new(Mutex::new(sink))), instance: None }
    }

    pub(crate) fn for_instance(&self, index: usize) -> Self {
        Self { sink: self.sink.clone(), instance: Some(index) }
    }

    /// Appends `text` under the name of its `source`.
    pub fn line(&self, source: &str, text: &[u8]) {
        let Some(sink) = &self.sink else { return };
        let mut sink = sink.lock().unwrap_or_else(PoisonError::into_inner);
        if sink.bytes_left == 0 {
            return;
        }
        let time = humantime::format_rfc3339_millis(SystemTime::now());
        let instance = self.instance.map(|index| format!("#{} ", index + 1)).unwrap_or_default();
        let mut line = format!("{time} {instance}{source}: {}\n", escape(text));
        sink.bytes_left = sink.bytes_left.saturating_sub(line.len() as u64);
        if sink.bytes_left == 0 {
            line = format!("{time} the log has reached its size limit, and ends here\n");
        }
        // A log that cannot be written must not end the run.
        let _ = sink.writer.write_all(line.as_bytes());
    }
}

/// `bytes` as printable text, with control characters and what is not UTF-8 escaped.
pub(crate) fn escape(bytes: &[u8]) -> String {
    bytes
        .utf8_chunks()
        .map(|chunk| format!("{}{}", printable(chunk.valid()), chunk.invalid().escape_ascii()))
        .collect()
}
