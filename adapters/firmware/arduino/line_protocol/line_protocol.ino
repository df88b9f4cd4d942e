// A lamp that speaks probbbc's line protocol. Its inputs are "on", "off" and "toggle".

char line[32];
size_t length = 0;
bool isLit = false;

// Every request gets exactly one line: the propositions that now hold.
void answer(const char *request) {
    if (strcmp(request, "reset") == 0 || strcmp(request, "step off") == 0) {
        isLit = false;
    } else if (strcmp(request, "step on") == 0) {
        isLit = true;
    } else if (strcmp(request, "step toggle") == 0) {
        isLit = !isLit;
    } else {
        Serial.println("unknown");
        return;
    }
    digitalWrite(LED_BUILTIN, isLit ? HIGH : LOW);
    Serial.println(isLit ? "lit" : "dark");
}

void setup() {
    pinMode(LED_BUILTIN, OUTPUT);
    Serial.begin(115200);
}

void loop() {
    const int character = Serial.read();
    if (character == '\n') {
        line[length] = '\0';
        length = 0;
        answer(line);
    } else if (character >= ' ' && length + 1 < sizeof line) {
        line[length++] = character;
    }
}
