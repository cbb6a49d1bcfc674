"""The model writes a function. It is told of the first test that fails, and tries again."""

import re

import sandbox

TRIES = 3
CODE = re.compile(r"```(?:python)?\n(.*?)(?:```|\Z)", re.DOTALL)


def first_failure(code, tests):
    """Results are compared out here, where the program cannot read what is expected."""
    for test in tests:
        printed, error = sandbox.run(f"{code}\nprint('\\n' + repr({test['call']}))")
        result = printed.strip().rpartition("\n")[2]
        if error:
            return f"{test['call']} failed: {error[:100]}"
        if result != test["gives"]:
            return f"{test['call']} gave {result[:100]}, which is wrong."
    return ""


def solve(client, prompt, tests):
    messages = [{"role": "user", "content": prompt}]
    for attempt in range(1, TRIES + 1):
        reply = client.chat.completions.create(model="policy", messages=messages)
        text = reply.choices[0].message.content
        block = CODE.search(text)
        failure = first_failure(block[1] if block else text, tests)
        if not failure:
            return {"score": 1.0, "tries": attempt}
        messages.append({"role": "assistant", "content": text})
        messages.append({"role": "user", "content": f"{failure} Write the function again."})
    return {"score": 0.0, "tries": TRIES}
