//! Long random walks, in which a race of the harness would show as chance.

use std::collections::HashMap;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use crate::fixtures::{Mosquitto, TestTarget, varied_inputs};

const TRACE_LENGTH: usize = 25;

/// The inputs of each trace, with their outputs.
pub(crate) async fn walk(target: &mut TestTarget, steps: usize) -> Vec<Vec<(String, String)>> {
    let (mut random, mut inputs) = (Pcg64::seed_from_u64(5), target.factory.inputs().to_vec());
    // Mosquitto 2.0.11 really loses the will after a second CONNECT, and mishandles overlapping subscriptions.
    inputs.retain(|input| !input.ends_with("second_connect") && !input.ends_with("subscribe_rooms"));
    let mut traces = Vec::new();
    for _ in 0..steps / TRACE_LENGTH {
        target.play("").await;
        let mut trace = Vec::new();
        for _ in 0..TRACE_LENGTH {
            let input = &inputs[random.random_range(..inputs.len())];
            let output = target.step(input).await;
            let is_fine = !["violation", "no_answer", "unknown"].iter().any(|word| output.contains(word));
            assert!(
                is_fine,
                "{input} gave {output} after {:?}",
                trace.iter().map(|(input, _)| input).collect::<Vec<_>>()
            );
            trace.push((input.clone(), output));
        }
        traces.push(trace);
    }
    traces
}

#[tokio::test]
async fn with_the_standard_inputs_an_output_and_an_input_decide_the_next_output() {
    let broker = Mosquitto::start(&[]);
    let mut transitions = HashMap::new();
    for trace in walk(&mut broker.target(""), 20_000).await {
        let mut previous = String::new();
        for (input, output) in trace {
            let known =
                transitions.entry((previous.clone(), input.clone())).or_insert_with(|| output.clone());
            assert_eq!(*known, output, "on {input} after {previous}");
            previous = output;
        }
    }
    assert!(transitions.len() > 2000, "only {} transitions were tried", transitions.len());
}

#[tokio::test]
async fn with_every_sort_of_input_a_trace_repeats_and_nothing_is_lost() {
    let broker = Mosquitto::start(&[]);
    for version in ["3.1.1", "5"] {
        let mut target = broker.target(&format!("version = '{version}'\n{}", varied_inputs()));
        let (first, second) = (walk(&mut target, 4000).await, walk(&mut target, 4000).await);
        for (first, second) in first.iter().zip(&second) {
            assert_eq!(first, second);
        }
    }
}

#[tokio::test]
async fn mosquitto_breaks_no_rule_on_the_full_inputs() {
    let broker = Mosquitto::start(&[]);
    for version in ["3.1.1", "5"] {
        let mut target = broker.target(&format!("version = '{version}'\ninputs = 'full'"));
        let outputs: String = walk(&mut target, 3000).await.into_iter().flatten().map(|it| it.1).collect();
        assert!(
            ["c1_qos2", "c2_will", "c1_pending", "c2_session_present"].iter().all(|it| outputs.contains(it))
        );
        assert_eq!(target.device.take_unattributed(), []);
    }
}
