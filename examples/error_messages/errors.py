import json


def parses(response):
    try:
        return {"score": float(isinstance(json.loads(response), dict))}
    except ValueError as error:
        return {"score": 0.0, "feedback": f"json.loads failed on this answer: {error}.\n\n"}


def message(rows, config):
    return [row.turn.next_info.get("feedback", "") for row in rows]
