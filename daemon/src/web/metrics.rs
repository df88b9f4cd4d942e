//! `/metrics`, in Prometheus's text format.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use probbbc_proto::v1::{Health, Progress, Run, RunState, Target, Verdict};
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

use super::refusal::Refusal;
use super::snapshot::{Daemon, Snapshot};
use crate::client::views::{health, word};

/// A metric's name after `probbbc_`, its help text, and how to read its value from a `T`.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

const TARGET_GAUGES: [Metric<Target>; 3] = [
    ("target_busy", "1 while a run has the target.", |it| Some((!it.holder.is_empty()).into())),
    ("target_held", "1 while the target is taken out of service.", |it| Some(it.hold.is_some().into())),
    ("target_queued_runs", "The runs that wait for the target or its groups.", |it| {
        Some(it.queued_runs.into())
    }),
];
const RUN_COUNTERS: [Metric<Progress>; 3] = [
    ("run_steps_total", "The inputs that the run has sent.", |it| Some(it.steps as f64)),
    ("run_resets_total", "The resets that the run has made.", |it| Some(it.resets as f64)),
    ("run_discarded_traces_total", "The run's traces that met a fault.", |it| Some(it.faults as f64)),
];
const RUN_GAUGES: [Metric<Progress>; 3] = [
    ("run_max_steps", "The run's budget of steps.", |it| Some(it.max_steps as f64)),
    ("run_model_states", "The states of the run's learned model.", |it| Some(it.model_states as f64)),
    ("run_estimate", "The run's provisional estimate of the probability.", |it| it.estimate),
];

pub(super) async fn serve(State(daemon): State<Arc<Daemon>>) -> Result<Response, Refusal> {
    let text = render(&daemon.fresh_snapshot().await?)
        .map_err(|cause| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, cause.to_string()))?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
}

/// The metrics are made afresh for each scrape, so those of ended runs and removed targets disappear.
fn render(snapshot: &Snapshot) -> prometheus::Result<String> {
    let metrics = Metrics(Registry::new());
    let version = metrics.gauge("build_info", "Always 1. The label has the version.", &["version"])?;
    version.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1.0);
    let disk = metrics.gauge("data_writable", "0 while the daemon cannot write to its data folder.", &[])?;
    disk.with_label_values::<&str>(&[]).set(snapshot.lab.disk_trouble.is_empty().into());
    metrics.add_run_counts(&snapshot.runs)?;
    metrics.add_targets(&snapshot.lab.targets)?;
    metrics.add_progress(&snapshot.runs)?;
    TextEncoder::new().encode_to_string(&metrics.0.gather())
}

struct Metrics(Registry);

impl Metrics {
    fn gauge(&self, name: &str, help: &str, labels: &[&str]) -> prometheus::Result<GaugeVec> {
        let gauge = GaugeVec::new(Opts::new(name, help).namespace("probbbc"), labels)?;
        self.0.register(Box::new(gauge.clone())).map(|()| gauge)
    }

    fn counter(&self, name: &str, help: &str, labels: &[&str]) -> prometheus::Result<CounterVec> {
        let counter = CounterVec::new(Opts::new(name, help).namespace("probbbc"), labels)?;
        self.0.register(Box::new(counter.clone())).map(|()| counter)
    }

    fn add_run_counts(&self, runs: &[Run]) -> prometheus::Result<()> {
        use RunState::{Cancelled, Failed, Finished, Paused, Queued, Running};
        let states = self.gauge("runs", "The stored runs, by their state.", &["state"])?;
        for state in [Queued, Running, Paused, Finished, Cancelled, Failed] {
            let count = runs.iter().filter(|run| run.state() == state).count();
            states.with_label_values(&[word(state.as_str_name())]).set(count as f64);
        }
        let verdicts =
            self.gauge("verdicts", "The stored runs with a threshold, by verdict.", &["verdict"])?;
        for verdict in [Verdict::Pass, Verdict::Fail, Verdict::Inconclusive] {
            let count = runs.iter().flat_map(|run| &run.result).filter(|it| it.verdict() == verdict).count();
            verdicts.with_label_values(&[word(verdict.as_str_name())]).set(count as f64);
        }
        Ok(())
    }

    fn add_targets(&self, targets: &[Target]) -> prometheus::Result<()> {
        let healths =
            self.gauge("target_health", "1 for the target's present health.", &["target", "health"])?;
        for target in targets {
            for value in [Health::Unspecified, Health::Good, Health::Degraded, Health::Down] {
                let label = health(&Target { health: value.into(), ..Target::default() });
                healths.with_label_values(&[&target.name, &label]).set((target.health() == value).into());
            }
        }
        for (name, help, read) in TARGET_GAUGES {
            let gauge = self.gauge(name, help, &["target"])?;
            for (target, value) in targets.iter().filter_map(|target| Some((target, read(target)?))) {
                gauge.with_label_values(&[&target.name]).set(value);
            }
        }
        Ok(())
    }

    /// Only runs that are under way have series of their own, so that their number stays bounded.
    fn add_progress(&self, runs: &[Run]) -> prometheus::Result<()> {
        const LABELS: &[&str] = &["run", "target"];
        let values = |read: fn(&Progress) -> Option<f64>| {
            let under_way =
                runs.iter().filter(|run| [RunState::Running, RunState::Paused].contains(&run.state()));
            under_way.filter_map(move |run| Some(([&run.id, &run.target], read(run.progress.as_ref()?)?)))
        };
        for (name, help, read) in RUN_COUNTERS {
            let counter = self.counter(name, help, LABELS)?;
            values(read).for_each(|(labels, value)| counter.with_label_values(&labels).inc_by(value));
        }
        for (name, help, read) in RUN_GAUGES {
            let gauge = self.gauge(name, help, LABELS)?;
            values(read).for_each(|(labels, value)| gauge.with_label_values(&labels).set(value));
        }
        Ok(())
    }
}
