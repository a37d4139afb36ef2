"""The phrases that a concept's name is chosen from: everyday words, at the level at which people first name a thing."""

from pathlib import Path

from asae.errors import InputError

MOST_PHRASES, MOST_CHARACTERS = 20_000, 100

_ANIMALS = """
dog, cat, big cat, bear, horse, cow, sheep, pig, deer, elephant, giraffe, zebra, camel, monkey, rabbit, rodent, fox,
kangaroo, rhinoceros, seal, dolphin, fish, shark, bird, bird of prey, wading bird, duck, chicken, parrot, owl, penguin,
snake, lizard, crocodile, turtle, frog, dinosaur, insect, beetle, butterfly, spider, crab, starfish, jellyfish, octopus,
snail, seashell, person, crowd
"""
_THINGS = """
car, truck, bus, train, bicycle, motorcycle, airplane, helicopter, sailing boat, ship, chair, table, sofa, bed, shelf,
lamp, mirror, clock, wristwatch, phone, computer, keyboard, screen, camera, headphones, loudspeaker, book, pen,
scissors, knife, hand tool, gun, machine, fan, bottle, cup, jug, bowl, plate, pot, vase, basket, box, bag, umbrella,
ball, toy, cushion, candle, coin, banknote, jewellery, flag, sign, statue, guitar, piano, drum, brass instrument, hat,
helmet, glasses, shirt, dress, trousers, shoe, fruit, vegetables, bread, cake, pizza, meat, cooked food, drink
"""
_PARTS = """
face, eye, nose, mouth, teeth, ear, hair, hand, arm, legs, foot, snout, whiskers, animal ear, horns, neck,
animal legs, paw, claws, tail, beak, wing, insect legs, antennae, fin, spikes, bones, flower, petals,
leaves, stem, branches, tree trunk, mushroom, cactus, wheel, engine, headlight, windscreen, sail, mast, handle, blade,
buttons, dial, lens, screw, cable, rope, chain, strap, pole, tube, rim, pedestal, furniture legs, window, door, roof,
arch, column, stairs, railing, fence
"""
_MATERIALS = """
fur, feathers, scales, skin, wool, fabric, leather, wood, metal, gold, rust, glass, plastic, porcelain, paper, stone,
brick, concrete, tiles, carpet, mesh, stripes, spots, ornament, text, numbers, logo, line drawing, cartoon, painting
"""
_SCENERY = """
sky, clouds, sunset, grass, field, bushes, forest, mountains, rocks, gravel, sand, soil, snow, water, waves, underwater,
coral, horizon, fire, smoke, road, building, tower, bridge, wall, floor, ceiling, room, shadow, bright light,
white background, black background, coloured background, blurred background, picture border
"""
BUILT_IN = tuple(
    phrase.strip() for group in (_ANIMALS, _THINGS, _PARTS, _MATERIALS, _SCENERY) for phrase in group.split(",")
)


def read_vocabulary(file: Path) -> list[str]:
    """A phrase a line. Blank lines and repeats are left out."""
    if file.stat().st_size > 4 * MOST_PHRASES * MOST_CHARACTERS:
        raise InputError(f"{file} is too large: a vocabulary holds at most {MOST_PHRASES:,} phrases.")
    try:
        lines = file.read_text(encoding="utf-8-sig").splitlines()
    except UnicodeDecodeError:
        raise InputError(f"{file} is not UTF-8 text. Save it as UTF-8, with a phrase on each line.") from None
    phrases: dict[str, str] = {}
    for number, line in enumerate(lines, 1):
        if len(phrase := " ".join(line.split())) > MOST_CHARACTERS or not phrase.isprintable():
            raise InputError(f"Line {number} of {file} is no plain phrase of at most {MOST_CHARACTERS} characters.")
        if phrase:
            phrases.setdefault(phrase.casefold(), phrase)
    if not 0 < len(phrases) <= MOST_PHRASES:
        raise InputError(f"{file} has {len(phrases):,} phrases. A vocabulary needs 1 to {MOST_PHRASES:,}, one a line.")
    return list(phrases.values())
