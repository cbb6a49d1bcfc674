"""A shop's assistant on the OpenAI Agents SDK. It runs against any server of the chat API."""

import json

from agents import Agent, OpenAIChatCompletionsModel, RunConfig, Runner, function_tool


@function_tool(strict_mode=False)
def price(item: int):
    """What an item costs."""
    return item * 3 % 89 + 10


@function_tool(strict_mode=False)
def stock(item: int):
    """How many of an item are left."""
    return item * 7 % 89


@function_tool(strict_mode=False)
def aisle(item: int):
    """Where an item is."""
    return item * 11 % 83 + 1


def worked_example(question, tool, item, result):
    arguments = json.dumps({"item": item})
    return [
        {"role": "user", "content": question},
        {"type": "function_call", "call_id": tool, "name": tool, "arguments": arguments},
        {"type": "function_call_output", "call_id": tool, "output": str(result)},
        {"role": "assistant", "content": f"It is {result}."},
    ]


EXAMPLES = [
    *worked_example("What does item 7 cost?", "price", 7, 31),
    *worked_example("How many of item 52 are left?", "stock", 52, 8),
]


async def solve(client, question, answer):
    assistant = Agent(
        name="Shop assistant",
        model=OpenAIChatCompletionsModel("policy", client),
        tools=[price, stock, aisle],
        tool_use_behavior="stop_on_first_tool",
    )
    conversation = [*EXAMPLES, {"role": "user", "content": question}]
    result = await Runner.run(assistant, conversation, run_config=RunConfig(tracing_disabled=True))
    return float(str(result.final_output) == str(answer))
