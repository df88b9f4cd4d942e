use probbbc_adapters::TargetFactory;
use probbbc_engine::Property;

use crate::support;

fn robot(map: &str, keys: &str) -> Result<TargetFactory, String> {
    support::factory(&format!("kind = 'robot'\nmap = '''\n{map}\n'''\n{keys}"), ".".as_ref())
}

#[tokio::test]
async fn conforms() {
    let factory = robot("  S # G\n  ~ . m\n  O . .", "terrains.water.symbol = '~'\nterrains.mud.slip = 0");
    let script = [
        ("north", "floor"),
        ("east", "floor"),
        ("south", "water"),
        ("east", "floor"),
        ("east", "mud"),
        ("north", "goal"),
        ("south", "mud"),
        ("south", "floor"),
        ("west", "floor"),
        ("west", "hole"),
        ("east", "hole"),
    ];
    support::conforms(&factory.unwrap(), &script).await;
}

#[test]
fn it_slips_to_either_side_of_the_ground_that_it_leaves() {
    for (map, keys, property, expected) in [
        ("SmG", "", "F<=2 goal", 0.6),
        ("SgG", "", "F<=3 goal", 0.99),
        ("#O#\nSsG", "", "F goal", 1.0),
        ("#O#\nSsG", "", "F<=3 goal", 0.75 + 0.125 * 0.75),
        ("#O#\nS~G\n#O#", "terrains.ice = { symbol = '~', slip = 0.3 }", "F goal", 0.7),
        ("S\nG", "terrains.floor.slip = 0.5", "X goal", 0.5),
    ] {
        let factory = robot(map, keys).unwrap();
        let value = factory.model().unwrap().optimum(&Property::parse(property).unwrap()).unwrap();
        assert!((value - expected).abs() < 1e-9, "{map}: {value}");
    }
}

#[test]
fn the_inputs_and_propositions_are_those_of_the_model() {
    for (map, keys) in [
        ("S", ""),
        ("Sg#G", ""),
        ("SO~\n##G", "terrains.water.symbol = '~'"),
        ("S~m", "terrains.'_glacé_' = { symbol = '~', slip = 1e-300 }\nterrains.floor.slip = 1"),
    ] {
        let factory = robot(map, keys).unwrap();
        let model = factory.model().unwrap();
        assert_eq!((factory.inputs(), factory.propositions()), (model.inputs(), Some(&model.propositions())));
    }
}

#[test]
fn bad_maps_are_refused_with_their_place() {
    let (wide, tall) = ("S".to_owned() + &".".repeat(200), "S".to_owned() + &"\n.".repeat(200));
    for (map, keys, words) in [
        ("S..\n.?G", "", "map: row 2, column 2: '?' stands for nothing"),
        ("S . .\n. . S", "", "map: row 2, column 3: this is a second start"),
        ("S..\n.G", "", "map: row 2, column 3: this row has 2 cells, and the first has 3"),
        ("..G", "", "map: the map has no start"),
        ("", "", "map: the map has no start"),
        (&wide, "", "row 1, column 201: the map is past the limit"),
        (&tall, "", "row 201, column 1: the map is past the limit"),
        ("SG", "terrains.ice.slip = 0.5", "terrains.ice: give the visible character"),
        ("SG", "terrains.ice.symbol = 'G'", "'G' already stands for the goal"),
        ("SG", "terrains = { a.symbol = '~', b.symbol = '~' }", "terrains.b: '~' already stands for a"),
        ("SG", "terrains.mud.slip = 40", "terrains.mud.slip: a probability"),
        ("SG", "terrains.'thin ice'.symbol = '~'", "one short word"),
    ] {
        let message = robot(map, keys).unwrap_err();
        assert!(message.contains(words), "{message}");
    }
}
